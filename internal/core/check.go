package core

import (
	"errors"
	"fmt"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Check counts everything again and reports each running count or invariant that
// is wrong. It reads the whole table, and is meant for tests and simulation.
func (b *Balancer) Check() error {
	if !b.adopted {
		return nil
	}
	k := checker{b: b, entries: map[pipeline.DIPID]int{}, bins: map[pipeline.DIPID]int{}, binPins: map[pipeline.BinID]int{}}
	dipPins := k.checkPins()
	total := 0
	for _, v := range b.placed {
		k.checkVIP(v)
		total += v.entries()
	}
	k.equal("entries", b.table.Total(), total)
	for _, d := range b.dips {
		if d != nil {
			k.equal("entries of "+d.label, int(b.loads[d.id].entries), k.entries[d.id])
			k.equal("bins of "+d.label, d.bins, k.bins[d.id])
			k.equal("pins of "+d.label, d.pins, dipPins[role(d.id)])
		}
	}
	return errors.Join(k.errs...)
}

type checker struct {
	b             *Balancer
	entries, bins map[pipeline.DIPID]int
	binPins       map[pipeline.BinID]int
	errs          []error
}

func (k *checker) failf(format string, args ...any) {
	k.errs = append(k.errs, fmt.Errorf(format, args...))
}

func (k *checker) equal(what string, kept, counted int) {
	if kept != counted {
		k.failf("%s: the running count is %d, and there are %d", what, kept, counted)
	}
}

func (k *checker) checkPins() (byRole map[role]int) {
	b := k.b
	byRole = map[role]int{}
	pinned, tests := 0, 0
	for sig, p := range b.pins {
		byRole[p.have]++
		if p.want.pins() {
			pinned++
			k.binPins[p.bin]++
		} else if p.want == counter {
			tests++
		}
		if c := b.find(p.v, p.bin, sig); c.slot != nil && !c.meta().is(tracked) && p.want != absent {
			k.failf("%v has a record that its entry does not know of", sig)
		}
	}
	k.equal("wanted pins", b.pinned, pinned)
	k.equal("tests", len(b.tests), tests)
	k.equal("MCT entries", b.occupied, len(b.pins)-byRole[absent])
	return byRole
}

func (k *checker) checkVIP(v *vip) {
	b := k.b
	var states [NumStates]int
	incomplete, left := 0, 0
	for bin := v.base; bin < v.end(); bin++ {
		n := b.note(bin)
		k.bins[n.dip]++
		if n.is(binIncomplete) {
			incomplete++
		}
		if v.bin(bin).want != n.dip && !v.dismantling {
			left++
		}
		if n.dip != 0 && b.loads[n.dip].vip != v.id {
			k.failf("bin %d names server %d, which is not of VIP %s", bin, n.dip, v.label)
		}
		k.equal("pins of a bin", int(v.bin(bin).pins), k.binPins[bin])
		b.scanAll(v, bin, func(c *conn) bool {
			states[c.meta().state()]++
			k.checkEntry(c)
			return true
		})
	}
	if states != v.states {
		k.failf("states of %s: the running counts are %v, and there are %v", v.label, v.states, states)
	}
	k.equal("incomplete bins of "+v.label, v.incomplete, incomplete)
	k.equal("bins left of "+v.label, v.left, left)
}

func (k *checker) checkEntry(c *conn) {
	b, dip, p := k.b, c.dip(), k.b.pins[c.sig]
	k.entries[dip]++
	switch {
	case b.loads[dip].vip != c.v.id:
		k.failf("%v names server %d, which is not of its VIP", c.sig, dip)
	case c.meta().is(tracked) && p == nil:
		k.failf("%v is marked as tracked and has no record", c.sig)
	case dip == c.n.dip || dip == c.n.next || b.loads[dip].cut || b.options.Without != 0:
	case p == nil || !p.doomed && p.want != role(dip):
		k.failf("%v is on server %d, its bin on %d, and it has no pin", c.sig, dip, c.n.dip)
	}
}
