package orchagent

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/prism-lb/prism/pkg/config"
)

func TestAddressSetEqualsAFreshList(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func() netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(4))}) }
	var r addressSet
	var last []netip.Addr
	for step := range 2000 {
		var pool config.Pool
		var want []netip.Addr
		also := []netip.Addr{{}}
		for range random.IntN(5) {
			addr := pick()
			if want = append(want, addr); random.IntN(2) == 0 {
				also = append(also, addr)
			} else {
				pool.DIPs = append(pool.DIPs, config.DIP{Address: addr})
			}
		}
		want = sorted(want)
		changed := r.update(config.Config{Pools: map[string]config.Pool{"web": pool}}, also)
		if r.sorted == nil || !slices.Equal(r.sorted, want) || changed != (step == 0 || !slices.Equal(want, last)) {
			t.Fatalf("step %d: from %v to %v gave %v, changed = %v", step, last, want, r.sorted, changed)
		}
		last = want
	}
}
