package orchagent

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/pkg/config"
)

// addressSet is the set of addresses to resolve. Most changes of the configuration
// leave it as it is, and finding that out takes no sorting and no memory.
type addressSet struct {
	sorted []netip.Addr // nil before the first update; replaced, never changed
	seen   map[netip.Addr]uint64
	round  uint64 // counts the updates; seen has the last that named each address
}

// update makes the set that of c's servers and also, and reports whether it changed.
func (r *addressSet) update(c config.Config, also []netip.Addr) bool {
	if r.seen == nil {
		r.seen = map[netip.Addr]uint64{}
	}
	r.round++
	named := 0
	name := func(addr netip.Addr) {
		if addr.IsValid() && r.seen[addr] != r.round {
			r.seen[addr] = r.round
			named++
		}
	}
	for _, pool := range c.Pools {
		for i := range pool.DIPs {
			name(pool.DIPs[i].Address)
		}
	}
	for _, addr := range also {
		name(addr)
	}
	if r.sorted != nil && named == len(r.sorted) && named == len(r.seen) {
		return false
	}
	maps.DeleteFunc(r.seen, func(_ netip.Addr, round uint64) bool { return round != r.round })
	r.sorted = sorted(slices.AppendSeq(make([]netip.Addr, 0, named), maps.Keys(r.seen)))
	return true
}
