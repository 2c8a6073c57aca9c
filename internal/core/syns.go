package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/eventlog"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// maxHeld caps the SYNs that are held. Clients send the rest again.
	maxHeld = 16384
	// heldLimit is the age at which a held SYN is dropped, having been repeated by then.
	heldLimit = 3 * time.Second
)

// heldSYN is a SYN that has met a hold or a pin.
type heldSYN struct {
	pipeline.Punt
	since time.Duration
	// fence is set if its entry is open. The last FINs may be among the events before it.
	fence *eventlog.Fence
}

// Punt takes a SYN that the target has sent up. A later job releases it.
func (b *Balancer) Punt(now time.Duration, p pipeline.Punt) {
	b.advance(now)
	if len(b.held) == maxHeld {
		b.totals.DroppedSYNs++
		return
	}
	b.totals.HeldSYNs++
	if s := b.serviceOf(p.Sig.VIP(), p.Bin); s != nil && s.vip.Left() > 0 {
		s.vip.Update.HeldSYNs++
	}
	b.held = append(b.held, heldSYN{Punt: p, since: b.now})
}

func (b *Balancer) decideSYNs() {
	kept, limit := b.held[:0], len(b.job.Writes)+b.quantum
	for _, h := range b.held {
		switch waited := b.now - h.since; {
		case waited > heldLimit:
			b.totals.DroppedSYNs++
		case len(b.job.Writes) < limit && b.mayRelease(&h):
			b.totals.HoldTimes[min(int(waited/time.Millisecond), len(b.totals.HoldTimes)-1)]++
			b.job.Release = append(b.job.Release, h.Punt)
		default:
			b.mover.Waited(h.Bin, waited)
			kept = append(kept, h)
		}
	}
	clear(b.held[len(kept):])
	b.held = kept
}

// mayRelease takes a held SYN a step towards its server, and reports whether the way is ready.
func (b *Balancer) mayRelease(h *heldSYN) bool {
	s := b.serviceOf(h.Sig.VIP(), h.Bin)
	if s == nil {
		return true
	}
	c := b.find(h.Sig, h.Bin)
	diverting := c.n.Is(binstate.Held)
	if diverting && (!b.mover.MayPinSYNs(h.Bin) || !b.wantsDivert(h.Bin)) {
		return false
	}
	r := b.record(&c)
	pinned := r != nil && r.Have.Steers()
	if !diverting && (!pinned || b.without(PinTrap)) {
		b.release(&c)
		return true
	}
	if b.pinMetAt = b.now; r != nil && r.Writing() {
		return false
	}

	// A new connection is for the bin's server, or the one that it is to have.
	server := c.n.Owner
	if diverting {
		server = s.vip.Want(h.Bin)
	}
	if c.slot != nil && !b.isStale(&c) && (!c.entry().Closed(&s.policy, b.tick) || pinned && b.isExposed(&c, r)) {
		if h.fence == nil {
			h.fence = b.log.Fence(b.now, b.job, h.Bin)
		}
		if !h.fence.AllIn() && b.now-h.since < eventlog.LossWindow {
			return false
		}
		server, _ = b.reaches(&c)
	}

	switch {
	case pinned && b.plan.Server(pipeline.DIPID(r.Have)).Cut:
		b.unpin(r, uint8(ServerGone))
	case pinned && r.Have == pins.Action(server):
		r.Exposed = false
		b.release(&c)
		return true
	case !diverting:
		b.unpin(r, uint8(Closed))
	case b.plan.MayWrite(s.vip) && b.mover.SpendOnSYN(b.now, b.pins.Room(b.now), b.pinCapacity()):
		b.divert(&c, server)
	}
	return false
}

// release opens a SYN's entry now, and not when its event comes. The SYN follows any pin
// that the entry has or gets before it passes, and that must not then go as closed.
func (b *Balancer) release(c *conn) {
	if c.slot != nil && !b.isStale(c) && !b.without(PinTrap) {
		c.store(tracker.Next(c.entry(), tracker.Released, &c.s.policy, b.evidence(c.n)))
		b.entryChanged(c, c.entry())
	}
}

// divert pins a held SYN's signature. Until the SYN is released, a new entry stands for no connection.
func (b *Balancer) divert(c *conn, server pipeline.DIPID) {
	unused := tracker.New(tracker.Closing, b.tick)
	switch {
	case c.slot == nil && !b.pins.Fits(b.now, false):
		b.evictTest()
		return
	case c.slot == nil:
		b.addForPin(c, c.n.Owner, unused)
	case server != c.server():
		c.store(unused | c.entry()&tracker.InMCT)
	}
	if b.pin(c, server) == pinWritten && server != c.n.Owner {
		b.totals.DivertedSYNs++
	}
}
