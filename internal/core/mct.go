package core

import (
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/core/listener"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file joins entries to their records in the MCT. Every record counts packets,
// so its connection is under test for as long as it is there. An entry outlives its
// record, so that a crash leaves no pin unexplained.

const (
	// A counter is read so many times within its entry's allowed silence.
	readingsPerTimeout = 8
	// agreeDelay is how long a pin stays once its bin names the same server, for
	// packets that read the bin before the rewrite and have yet to reach the MCT.
	agreeDelay = 100 * time.Millisecond
	// choreDelay is how long records may wait for a move, which an operator waits for.
	choreDelay = time.Second

	// keepEntry is a record's Reason when its deletion does not end its connection.
	keepEntry = uint8(NumReasons)
)

func (b *Balancer) pinCapacity() int { return b.pins.Capacity(b.now, false) }

func (b *Balancer) mayTest(urgent bool) bool {
	return listener.MayTest(urgent, b.pins.Tests(), b.pins.Len(), b.pinCapacity())
}

// addRecord gives an entry a record of what the target has for it.
func (b *Balancer) addRecord(c *conn, have pins.Action) *pins.Record {
	c.store(c.entry() | tracker.InMCT)
	r := b.pins.Add(b.now, c.sig, c.bin, have)
	r.Reason = keepEntry
	return r
}

// dropRecord ends a record that the target does not have.
func (b *Balancer) dropRecord(c *conn, r *pins.Record) {
	b.pins.Drop(r)
	e := c.entry() &^ tracker.InMCT
	c.store(e)
	switch server := c.server(); {
	case r.Reason != keepEntry:
		b.remove(c, Reason(r.Reason))
	case b.isStale(c):
		b.remove(c, ServerGone)
	case b.unspill(c):
		c.s.states[e.State()]--
		if c.slot = nil; !b.add(c, server, e) {
			b.markUntracked(c.s, c.n, binstate.Missed)
		}
		fallthrough
	default:
		c.n.SweepBy(b.tick + c.s.rest)
	}
}

// test has an entry's packets counted, if there is room.
func (b *Balancer) test(c *conn, urgent bool) bool {
	if !b.mayTest(urgent) {
		return false
	}
	r := b.addRecord(c, pins.Absent)
	b.pins.Want(r, pins.Count)
	b.pins.Schedule(r, b.now)
	return true
}

type pinOutcome uint8

const (
	pinWritten pinOutcome = iota
	pinLater              // a later job will have room
	pinNoRoom
)

// pin writes a pin for an entry. It must be to the bin's confirmed owner, or for a
// SYN that is held, so that it turns no running connection.
func (b *Balancer) pin(c *conn, server pipeline.DIPID) pinOutcome {
	r := b.record(c)
	switch {
	case r != nil && r.Writing():
		return pinLater
	case r != nil && r.Have.Steers():
	case b.pins.Room(b.now) == 0:
		return pinNoRoom
	case (r == nil || r.Have == pins.Absent) && !b.pins.Fits(b.now, false):
		b.evictTest()
		return pinLater
	case r == nil:
		r = b.addRecord(c, pins.Absent)
	}
	b.pins.Write(b.job, r, pins.Action(server))
	return pinWritten
}

// evictTest makes a counter give way to a pin.
func (b *Balancer) evictTest() {
	for tests := b.pins.With(pins.Count); b.evicted < len(tests); b.evicted++ {
		if r := tests[b.evicted]; !r.Writing() {
			b.unpin(r, keepEntry)
			return
		}
	}
}

func (b *Balancer) unpin(r *pins.Record, why uint8) {
	r.Reason = why
	b.pins.Write(b.job, r, pins.Absent)
}

// agrees reports whether a record pins its connection to where it would go anyway.
func (b *Balancer) agrees(c *conn, r *pins.Record) bool {
	return r.Have == pins.Action(c.n.Owner) && c.n.Next == c.n.Owner && r.Have.Steers() && c.s.vip.Live() && !b.mover.Has(c.bin)
}

// reviewRecord is the sweep's look at an entry that has a record.
func (b *Balancer) reviewRecord(c *conn) {
	if records, pinned := b.pins.InBin(c.bin); c.server() != c.n.Owner && records == pinned {
		return // as for most pins, whose records are expensive to find
	}
	if r := b.pins.Get(c.sig); b.agrees(c, r) || b.isStale(c) {
		b.pins.Schedule(r, b.now)
	}
}

// tendPins does the MCT's work apart from moves and held SYNs.
func (b *Balancer) tendPins() {
	if b.newTimeouts {
		b.newTimeouts = false
		for r := range b.pins.Installed {
			b.pins.Schedule(r, b.now)
		}
	}
	by := b.now
	if !b.mover.Idle() && b.pins.Len() < b.pinCapacity() {
		by -= choreDelay
	}
	for range b.allowance() {
		r := b.pins.NextDue(by)
		if r == nil {
			return
		}
		if c := b.find(r.Sig, r.Bin); !r.Writing() {
			b.tendPin(&c, r)
		}
	}
}

func (b *Balancer) tendPin(c *conn, r *pins.Record) {
	e := c.entry()
	unneeded := r.Want == pins.Count && e.State() != tracker.UnderTest && !e.WasReset() && !b.isDraining(c.s, c.bin)
	switch {
	case r.Have == pins.Absent && r.Want.Steers():
		b.restorePin(c, r)
	case r.Have == pins.Absent && (unneeded || !b.pins.Fits(b.now, false)):
		b.dropRecord(c, r)
	case r.Have == pins.Absent:
		b.pins.Write(b.job, r, r.Want)
	case r.Have.Steers() && b.plan.Server(pipeline.DIPID(r.Have)).Cut:
		b.unpin(r, uint8(ServerGone))
	case unneeded || b.isStale(c):
		b.unpin(r, keepEntry)
	case b.agrees(c, r) && b.now < c.s.movedAt+agreeDelay:
		b.pins.Schedule(r, c.s.movedAt+agreeDelay)
	case b.agrees(c, r):
		b.unpin(r, keepEntry)
	default:
		switch at, expired := b.judgeSilence(c, r); {
		case expired:
			b.unpin(r, uint8(reasonFor(c.entry())))
		case at <= b.now:
			b.job.Hits = append(b.job.Hits, r.Sig)
		default:
			b.pins.Schedule(r, at)
		}
	}
}

// restorePin writes a pin to an empty target. Once packets flow it is too late.
func (b *Balancer) restorePin(c *conn, r *pins.Record) {
	server := b.plan.Server(pipeline.DIPID(r.Want))
	switch {
	case c.s.vip.Live() || server == nil || server.Cut:
		c.s.restoring--
		b.dropRecord(c, r)
	case b.pins.Fits(b.now, true):
		b.pins.Write(b.job, r, r.Want)
	default:
		b.pins.Schedule(r, b.now+pollInterval)
	}
}

// judgeSilence reports whether a record's connection is over, or else when to read its counter.
func (b *Balancer) judgeSilence(c *conn, r *pins.Record) (readAt time.Duration, expired bool) {
	p, e := &c.s.policy, c.entry()
	if r.Quiet = max(r.Quiet, c.s.vip.LiveSince()); !c.s.vip.Live() {
		return b.now + pollInterval, false // no packet can reach it
	}
	var wait tick.Tick // for the entry's own timers
	if state := e.State(); state != tracker.UnderTest && !e.IsOpen() {
		var verdict tracker.Verdict
		if e, verdict, wait = tracker.Review(e, p, b.evidence(c.n)); verdict == tracker.Verify {
			b.log.Audit(c.bin)
		} else if verdict != tracker.Keep {
			wait = 0
		}
		c.store(e)
	}
	allowed := e.AllowedSilence(p)
	if b.isExposed(c, r) {
		if allowed = max(allowed, p.Idle); !b.verified(c.bin, b.lease.claimedAt) {
			return b.now + tick.Length, false
		}
	}
	if r.Silence() >= allowed || allowed == 0 {
		return b.now + wait.Duration(), wait == 0
	}
	next := r.ReadAt + max(allowed/readingsPerTimeout, pollInterval)
	if e.State() == tracker.Closing && !r.Exposed {
		// The first reading takes in the packets of the close itself.
		if next = b.graceEnd(c); r.ReadAt >= next {
			next = r.Quiet + allowed
		}
	}
	return min(next, r.Quiet+allowed), false
}

// graceEnd is when the packets that were on their way at an entry's close have passed.
func (b *Balancer) graceEnd(c *conn) time.Duration { return b.stampEnd(c) + c.s.policy.Grace() }

// stampEnd is the end of the tick in which an entry was stamped.
func (b *Balancer) stampEnd(c *conn) time.Duration {
	return (c.entry().Stamp(b.tick) + 1).Duration()
}

// schedulePin follows any news of a record.
func (b *Balancer) schedulePin(c *conn, r *pins.Record) {
	at := b.now
	if r.Have.Steers() && c.server() != c.n.Owner && !b.plan.Server(pipeline.DIPID(r.Have)).Cut {
		at, _ = b.judgeSilence(c, r) // nothing else can be due
	}
	b.pins.Schedule(r, at)
}

func (b *Balancer) hitsRead(r *pins.Record, hits uint64) {
	c := b.find(r.Sig, r.Bin)
	e := c.entry()
	// The packets of a close or a handshake prove nothing, so the last reading must have come after them.
	doubted := e.State() == tracker.UnderTest || e.WasReset() && r.ReadAt >= b.graceEnd(&c) ||
		e.State() == tracker.HalfOpen && r.ReadAt >= b.stampEnd(&c)+c.s.policy.SYNACKTimeout
	if r.Observe(b.askedAt, b.now, hits) && doubted {
		c.store(e.Alive(&c.s.policy, b.evidence(c.n)))
	}
	b.schedulePin(&c, r)
}

func (b *Balancer) pinWritten(sig pipeline.Signature, err error) {
	had := b.pins.Get(sig).Have
	r := b.pins.Confirm(b.now, sig, err)
	c := b.find(sig, r.Bin)
	restoring := had == pins.Absent && r.Want.Steers() && !c.s.vip.Live()
	if err != nil {
		if r.Want.Steers() {
			b.mover.Refused(r.Bin)
			if !errors.Is(err, pipeline.ErrTableFull) && !errors.Is(err, pipeline.ErrLapsed) {
				b.plan.Refused(c.s.vip, err)
			}
		}
		// Whoever wanted the write decides again, but for a test or a pin to restore, which are tried again.
		if r.Reason = keepEntry; !restoring && r.Want != pins.Count {
			b.pins.Want(r, r.Have)
		}
	}
	switch {
	case r.Want == pins.Absent:
		b.dropRecord(&c, r)
		return
	case err != nil:
		b.pins.Schedule(r, b.now+job.MinBackoff)
		return
	case restoring:
		c.s.restoring--
		b.plan.Wake(c.s.vip)
	}
	if r.Have.Steers() {
		c.slot.SetDIP(uint16(r.Have))
		b.totals.Pinned++
		c.s.vip.Update.Pinned++
	}
	if b.mover.Has(r.Bin) {
		at, _ := b.judgeSilence(&c, r) // the sweep finds it if the bin stays after all
		b.pins.Schedule(r, at)
	} else {
		b.schedulePin(&c, r)
	}
}
