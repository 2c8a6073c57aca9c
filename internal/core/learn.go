package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Learn applies events to the SCT. Events that it has had before, from a target
// that sends again what was not acknowledged, change nothing.
func (b *Balancer) Learn(now time.Duration, events []pipeline.Event) {
	b.advance(now)
	b.totals.Events += uint64(len(events))
	for part := range slices.Chunk(events, sct.MaxProbes) {
		probes := b.probes[:len(part)]
		for i := range part {
			e, p := &part[i], &probes[i]
			p.Bin, p.Key, p.New = uint32(e.Bin), e.Sig.Client(), e.Kind == pipeline.SYN
		}
		b.table.Touch(probes)
		for i := range part {
			b.learn(&part[i], &probes[i])
		}
	}
}

func (b *Balancer) learn(e *pipeline.Event, probe *sct.Probe) {
	var c conn // filled in place: a copy of fields just stored stalls the CPU
	if c.s = b.serviceOf(e.Sig.VIP(), e.Bin); c.s == nil || e.Kind < pipeline.SYN || e.Kind > pipeline.Handshake {
		return
	}
	c.n = b.bin(e.Bin)
	number := b.log.InTurn(&c.n.Numbers, e)
	if number == nil || !c.n.Is(binstate.Counted) {
		b.log.Add(b.now, e)
		return
	}
	c.sig, c.bin = e.Sig, e.Bin
	if c.slot = b.table.FindTouched(probe); c.slot == nil && len(b.spilled) > 0 {
		c.slot = b.spilled[e.Sig]
	}
	b.apply(&c, e)
	*number++
}

var inputs = [...]tracker.Input{
	pipeline.SYN: tracker.SYN, pipeline.SYNACK: tracker.SYNACK,
	pipeline.ClientFIN: tracker.ClientFIN, pipeline.ServerFIN: tracker.ServerFIN,
	pipeline.ClientRST: tracker.ClientRST, pipeline.ServerRST: tracker.ServerRST,
	pipeline.Data: tracker.Data, pipeline.Handshake: tracker.Data,
}

// apply moves an entry on by one event.
func (b *Balancer) apply(c *conn, e *pipeline.Event) {
	if e.Kind == pipeline.HeldSYN {
		return // it has not been forwarded
	}
	in, was, server := inputs[e.Kind], c.entry(), c.n.Owner
	if in == tracker.Data {
		b.listen.Heard()
	}
	if was.Is(tracker.InMCT) || e.DIP != 0 && e.DIP != server || was != 0 && c.server() != server {
		var current bool
		if was, server, current = b.attribute(c, e.DIP); !current {
			return
		}
	}
	if server == 0 {
		return // a reply to a client whose packets reach no server
	}
	if in == tracker.SYNACK {
		b.replied[server] = b.tick
	}

	is := tracker.Next(was, in, &c.s.policy, b.evidence(c.n))
	switch {
	case is == was:
		return
	case c.slot != nil:
		c.slot.SetDIP(uint16(server))
		c.store(is)
		c.s.lifetimes.Observe(was, is, b.tick)
	case !b.add(c, server, is):
		if in == tracker.SYN {
			b.totals.Refused++
		}
		b.markUntracked(c.s, c.n, binstate.Missed)
		return
	}
	b.entryChanged(c, is)
}

// attribute decides whose an event is. It names a server, but for a reply without
// NAT. If the signature no longer reaches that one, the event is an earlier
// connection's; and if the entry's server is the one that was left, so is the entry.
func (b *Balancer) attribute(c *conn, named pipeline.DIPID) (was tracker.Entry, server pipeline.DIPID, current bool) {
	now, next := b.reaches(c)
	if c.slot != nil && c.server() == next {
		now = next
	}
	if server = now; named != 0 {
		server = named
	}
	if was = c.entry(); was != 0 && c.server() != server {
		was &= tracker.InMCT
	}
	return was, server, server == now || server == next
}

// entryChanged sees that an entry which has just had an event is looked at in time.
func (b *Balancer) entryChanged(c *conn, e tracker.Entry) {
	p := &c.s.policy
	switch state := e.State(); {
	case e.Is(tracker.InMCT):
		r := b.pins.Get(c.sig)
		r.Quiet, r.Reason = b.now, keepEntry
		b.schedulePin(c, r)
	case state == tracker.Closing && p.Linger == 0 && e.Closed(p, b.tick):
		b.remove(c, Closed)
	case state == tracker.Closing:
		if c.n.SweepBy(b.tick + max(tick.Up(p.Linger)+1, c.s.rest)); e.WasReset() {
			b.test(c, true)
		}
	case state == tracker.HalfOpen, state == tracker.OnlyFIN:
		c.n.SweepBy(b.tick + max(tick.Up(p.SYNACKTimeout)+1, c.s.rest))
	case state == tracker.UnderTest:
		c.n.SweepBy(b.tick + c.s.rest)
	}
}

// markUntracked records that a bin may have gained a connection that has no entry.
func (b *Balancer) markUntracked(s *service, n *binstate.Bin, why binstate.Flags) {
	if b.without(Relearning) {
		return
	}
	if !n.Is(binstate.Untracked) {
		s.untracked++
		n.SweepBy(b.tick)
	}
	n.Set(why, true)
	n.UntrackedAt = b.tick + 1
}

func (s *service) markTracked(n *binstate.Bin, why binstate.Flags) {
	was := n.Is(binstate.Untracked)
	if n.Set(why, false); was && !n.Is(binstate.Untracked) {
		s.untracked--
		n.SweepAt = 0
	}
}

// logSink takes what the event log finds. A bin may have lost its VIP meanwhile.
type logSink struct{ *Balancer }

func (b logSink) Numbers(bin pipeline.BinID) (*pipeline.BinCount, bool) {
	n := b.bin(bin)
	return &n.Numbers, n.Is(binstate.Counted)
}

func (b logSink) Restarted(bin pipeline.BinID) {
	s, n := b.serviceAt(bin), b.bin(bin)
	if s == nil {
		return
	}
	if n.Is(binstate.Counted) || s.vip.Live() && n.Next != 0 {
		b.markUntracked(s, n, binstate.Missed)
	}
	if !n.Is(binstate.Counted) {
		n.Set(binstate.Counted, true)
		s.uncounted--
		b.plan.Wake(s.vip)
	}
	b.listen.Lost(b.now, bin)
}

func (b logSink) Apply(e *pipeline.Event) {
	c := b.find(e.Sig, e.Bin)
	b.apply(&c, e)
}

// Unnumbered can at worst keep an entry too long. It may be all that is seen of a missed connection.
func (b logSink) Unnumbered(e *pipeline.Event) {
	if c := b.find(e.Sig, e.Bin); c.n.Is(binstate.Untracked) && !c.entry().Ending() {
		b.apply(&c, e)
	}
}

func (b logSink) Missing(bin pipeline.BinID, missing bool) {
	n := b.bin(bin)
	if n.Set(binstate.Missing, missing); !missing {
		b.serviceAt(bin).markTracked(n, binstate.Overdue)
	}
}

func (b logSink) LostSYNs(bin pipeline.BinID, count uint32, listed bool) {
	why := binstate.Missed
	if listed {
		why = binstate.Overdue
	}
	b.totals.LostEvents += uint64(count)
	b.markUntracked(b.serviceAt(bin), b.bin(bin), why)
}

func (b logSink) LostOthers(bin pipeline.BinID, count uint32) {
	b.totals.LostEvents += uint64(count)
	if b.bin(bin).LastLoss = b.tick + 1; count > 0 {
		b.listen.Lost(b.now, bin)
	}
}

func (b logSink) Verified(bin pipeline.BinID, asOf time.Duration) {
	n := b.bin(bin)
	n.Verified = max(n.Verified, tick.Down(asOf))
}
