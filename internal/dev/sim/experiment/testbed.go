package experiment

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

// The paper's switch is polled every 10 ms, and takes 25,000 writes a second. It
// gives no round trip; this one is about that of a local gRPC call.
var paperLink = rig.Link{Poll: 10 * time.Millisecond, Trip: 100 * time.Microsecond, WriteTime: 40 * time.Microsecond}

// asPrinted is what Algorithm 1, as the paper prints it, goes without.
const asPrinted = core.Fence

const port = 80

// setup is the shape of a testbed. All else is Prism's defaults.
type setup struct {
	seed       uint64
	vips, dips int // each VIP has its own DIPs, and each DIP one bin
	ipv6       bool
	link       rig.Link
	without    core.Safeguard
	adjust     func(*config.Global, *config.VIP)
}

// testbed is a switch, its pools and its traffic.
type testbed struct {
	*rig.Rig
	traffic
	config  config.Config
	vips    []netip.AddrPort
	servers uint32 // how many have been made
}

func newTestbed(s setup) (*testbed, error) {
	c, err := parse.Rows(config.Rows{
		"PRISM_VIP|v":   {"address": "10.200.0.1", "port": fmt.Sprint(port), "bins": fmt.Sprint(s.dips)},
		"PRISM_DIP|v|s": {"address": "10.0.0.1"},
	})
	if err != nil {
		return nil, err
	}
	row, pool := c.VIPs["v"], c.Pools["v"]
	if s.adjust != nil {
		s.adjust(&c.Global, &row)
	}
	t := &testbed{config: config.Config{Global: c.Global, VIPs: map[string]config.VIP{}, Pools: map[string]config.Pool{}}}
	for i := range s.vips {
		row.Name, row.Address = vipName(i), address(0x0ac80001+uint32(i), s.ipv6)
		row.Pool, pool.Name, pool.DIPs = row.Name, row.Name, nil
		for range s.dips {
			pool.DIPs = append(pool.DIPs, t.newServer(s.ipv6))
		}
		t.config.VIPs[row.Name], t.config.Pools[row.Name] = row, pool
		t.vips = append(t.vips, netip.AddrPortFrom(row.Address, port))
	}

	t.Rig = rig.New(rig.NewDice(s.seed), rig.Options{
		Link:  rig.Link{Poll: s.link.Poll, Trip: s.link.Trip},
		Core:  core.Options{Seed: s.seed, Without: s.without},
		Plane: model.Options{Capacity: pipeline.Capacity{Pins: 1 << 22}, OnRelease: t.released},
	})
	t.Configure(core.Desired{Config: t.config})
	t.Run(3 * time.Second)
	t.Link = s.link
	for _, v := range t.Balancer.Status(t.Now()).VIPs {
		if v.State != core.VIPActive {
			t.Close()
			return nil, fmt.Errorf("VIP %s did not come up: %s %s", v.Config.Name, v.State, v.Reason)
		}
	}
	return t, nil
}

func vipName(i int) string { return fmt.Sprint("v", i) }

func address(n uint32, ipv6 bool) netip.Addr {
	b := [16]byte{0xfd}
	binary.BigEndian.PutUint32(b[12:], n)
	if ipv6 {
		return netip.AddrFrom16(b)
	}
	return netip.AddrFrom4([4]byte(b[12:]))
}

// newServer names servers so that the newest sorts last.
func (t *testbed) newServer(ipv6 bool) config.DIP {
	t.servers++
	return config.DIP{Name: fmt.Sprintf("s%07d", t.servers), Address: address(0x0a000000+t.servers, ipv6), Weight: 1, AdminStatus: config.AdminUp}
}

func (t *testbed) pool(vip int) []config.DIP { return t.config.Pools[vipName(vip)].DIPs }

// replace takes a server down for maintenance, and puts a new one in its place.
func (t *testbed) replace(vip int, victim func(config.DIP) bool) {
	pool := t.config.Pools[vipName(vip)]
	pool.DIPs = append(slices.DeleteFunc(slices.Clone(pool.DIPs), victim), t.newServer(t.vips[vip].Addr().Is6()))
	t.config.Pools = maps.Clone(t.config.Pools)
	t.config.Pools[pool.Name] = pool
	t.Configure(core.Desired{Config: t.config})
}

// replaceAny replaces a random server.
func (t *testbed) replaceAny() {
	vip := t.Dice.IntN(len(t.vips))
	victim := rig.Pick(t.Dice, t.pool(vip)...)
	t.replace(vip, func(d config.DIP) bool { return d == victim })
}

// soon calls f at a random point between two polls.
func (t *testbed) soon(f func()) { t.After(t.Dice.Between(0, t.Poll), f) }

// rewrites reports whether a write that went through gives a bin a new server. The
// experiments lose no event, so no other write of a bin is without a hold.
func rewrites(u pipeline.Update, err error) bool {
	bin, ok := u.Entry.(pipeline.Bin)
	return ok && err == nil && !bin.Hold
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
