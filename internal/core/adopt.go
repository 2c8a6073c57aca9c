package core

import (
	"cmp"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/eventlog"
	"github.com/prism-lb/prism/internal/core/listener"
	"github.com/prism-lb/prism/internal/core/mover"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Adopt starts from what a target holds. Starting, reconnecting and restoring an
// empty target are all this: where the target serves a VIP its tables are the
// truth, and where it does not they are rebuilt from the SCT. A move that was
// under way is undone, by lifting its hold, and then planned again.
func (b *Balancer) Adopt(now time.Duration, s pipeline.Snapshot) {
	b.advance(now)
	used := pipeline.BinID(min(b.table.Header()[headerBins], pipeline.MaxBins))
	oldPins := b.pins
	b.pins = pins.New(s.Capacity.Pins)
	b.pins.Limit = oldPins.Limit
	b.log = eventlog.New(b.now, s.Sources, logSink{b}, b.log)
	b.listen, b.mover = listener.Listener{}, mover.New(moverHost{b}, b.without(Fence))
	b.features, b.lease, b.moves = s.Features, lease{}, moves{}
	b.services, b.job, b.sweep.s, b.sweep.bins = nil, nil, nil, 0
	b.spilled, b.spilledInBin = map[pipeline.Signature]*sct.Slot{}, map[pipeline.BinID]int{}
	b.replied, b.unanswered = make([]tick.Tick, s.Capacity.DIPs), make([]tick.Tick, s.Capacity.DIPs)
	for i := range b.held {
		b.held[i].fence = nil
	}

	b.plan.Adopt(s, used > 0)
	for bin := range used {
		if b.serviceAt(bin) == nil {
			b.clearBin(bin)
		}
	}
	b.adoptConnections(s.Pins, oldPins)
	b.connected, b.inFlight, b.behind = true, false, false
}

// adoptConnections counts the SCT's entries and joins them to the target's pins.
func (b *Balancer) adoptConnections(entries []pipeline.Pin, old *pins.Table) {
	var records []*pins.Record
	for _, e := range slices.SortedFunc(slices.Values(entries), func(x, y pipeline.Pin) int { return cmp.Compare(x.Sig, y.Sig) }) {
		var s *service
		if int(e.Sig.VIP()) < len(b.services) {
			s = b.services[e.Sig.VIP()]
		}
		// A counter whose entry is lost goes too. Only a pin can stand in for an entry that does not fit.
		if s == nil || e.DIP != 0 && !b.plan.Serves(s.vip, e.DIP) || e.DIP == 0 && b.find(e.Sig, e.Sig.Bin(s.base, s.count)).slot == nil {
			b.plan.Discard(e)
			continue
		}
		r := b.pins.Add(b.now, e.Sig, e.Sig.Bin(s.base, s.count), pins.Action(e.DIP))
		if r.Reason = keepEntry; old.Get(e.Sig) != nil {
			r.Since = old.Get(e.Sig).Since
		}
		records = append(records, r)
	}
	for _, v := range b.plan.Placed() {
		for bin := v.Base; bin < v.End(); bin++ {
			b.scanAll(b.services[v.ID], bin, b.adoptEntry)
		}
	}
	for _, r := range records {
		c := b.find(r.Sig, r.Bin)
		if c.slot == nil {
			b.addForPin(&c, c.n.Owner, tracker.New(tracker.Active, b.tick))
		}
		if c.store(c.entry() | tracker.InMCT); r.Have.Steers() {
			c.slot.SetDIP(uint16(r.Have))
		}
		b.pins.Schedule(r, b.now)
	}
}

// adoptEntry counts an entry. One that has lost its server is left to the sweep.
func (b *Balancer) adoptEntry(c *conn) bool {
	e := c.entry()
	if e.State() == 0 || e.State() > tracker.Closing {
		return false
	}
	c.s.states[e.State()]++
	if adopted := e.Adopted(&c.s.policy); adopted != e {
		e = adopted
		c.store(e)
	}
	if !e.Is(tracker.InMCT) || b.pins.Get(c.sig) != nil {
		return true
	}
	c.store(e &^ tracker.InMCT)
	if server := c.server(); !c.s.vip.Live() && server != c.n.Owner && b.plan.Serves(c.s.vip, server) {
		r := b.addRecord(c, pins.Absent)
		b.pins.Want(r, pins.Action(server))
		b.pins.Schedule(r, 0)
		r.Exposed = true
		c.s.restoring++
	}
	return true
}
