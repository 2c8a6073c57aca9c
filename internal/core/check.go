package core

import (
	"errors"
	"fmt"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file is for tests and simulation.

// Cover is the part of the premise that holds for a connection.
type Cover uint8

// The covers.
const (
	Uncovered Cover = iota
	HasEntry
	BinUntracked
	SYNAwaited
)

// Covers tests the premise for a live connection, given the event of its SYN.
func (b *Balancer) Covers(syn *pipeline.Event) Cover {
	if b.serviceOf(syn.Sig.VIP(), syn.Bin) == nil {
		return Uncovered
	}
	switch c := b.find(syn.Sig, syn.Bin); {
	case c.slot != nil && c.server() == syn.DIP:
		return HasEntry
	case c.n.Is(binstate.Untracked) || !c.n.Is(binstate.Counted):
		return BinUntracked
	case b.log.Awaits(syn):
		return SYNAwaited
	}
	return Uncovered
}

// Check counts everything again, and reports each running count or invariant that is wrong.
func (b *Balancer) Check() error {
	var errs []error
	equal := func(what string, kept, counted any) {
		if kept != counted {
			errs = append(errs, fmt.Errorf("%s: the core has %v, and a recount %v", what, kept, counted))
		}
	}
	total, records, held := 0, 0, 0
	for _, v := range b.plan.Placed() {
		s := b.services[v.ID]
		var states [NumStates]int
		visit := func(c *conn) bool {
			states[c.entry().State()]++
			if r := b.record(c); r != nil {
				records++
			} else if c.entry().Is(tracker.InMCT) {
				errs = append(errs, fmt.Errorf("%v is marked as in the MCT, and has no record", c.sig))
			}
			return true
		}
		untracked, left, owned := 0, 0, 0
		for bin := v.Base; bin < v.End(); bin++ {
			n := b.bin(bin)
			untracked, held = untracked+oneIf(n.Is(binstate.Untracked)), held+oneIf(n.Is(binstate.Held))
			left, owned = left+oneIf(v.Want(bin) != n.Owner), owned+oneIf(b.plan.Serves(v, n.Owner))
			b.scanAll(s, bin, visit)
		}
		for sig := range b.spilled {
			if sig.VIP() == v.ID {
				c := b.find(sig, sig.Bin(s.base, s.count))
				visit(&c)
			}
		}
		for _, d := range v.Servers {
			owned -= d.Bins
		}
		states[0], total = s.states[0], total+s.connections()
		equal("states", s.states, states)
		equal("untracked bins", s.untracked, untracked)
		equal("bins left", v.Left(), left)
		equal("bins that no server counts", 0, owned)
	}
	if b.log != nil {
		equal("entries", b.table.Total()+len(b.spilled), total)
	}
	equal("records", b.pins.Len(), records)
	equal("held bins", b.plan.Held(), held)
	return errors.Join(errs...)
}

func oneIf(b bool) int {
	if b {
		return 1
	}
	return 0
}
