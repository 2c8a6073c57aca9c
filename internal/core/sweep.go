package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// The sweep expires entries. It goes round the bins at a bounded rate and reads
// those whose state says that something is due, so it needs no memory for each
// entry, and nothing of it has to outlast a restart.
const (
	lapTime    = 250 * time.Millisecond // the least that a round of the bins takes
	sweepRate  = 100_000_000            // entries a second, at most
	sweepBurst = 1_000_000              // entries in one Step, at most
	binCost    = 16                     // a look at a bin, in entries
	reviewCost = 16                     // an entry whose timers have to be applied

	// While events queue, the sweep has a tenth of its rate and so many entries for each
	// event. That is enough to expire as many as they make, in fewer passes.
	behindShare     = 10
	entriesPerEvent = 5

	// The longest that a bin is left: any, one with entries that wait for room
	// to be tested, and one that a drain waits for.
	revisit       = time.Minute
	revisitTests  = 10 * time.Second
	revisitUrgent = time.Second
)

type sweeper struct {
	visit func(*sct.Part) // Balancer.sweepPart, bound once

	last   time.Duration
	events uint64 // as counted at last
	// What the budget still allows.
	entries int
	bins    float64

	// The rest describes the bin being read; s is nil between bins.
	conn
	cursor    sct.Cursor
	urgent    bool                          // somebody waits for its connections to end
	testAll   bool                          // none may wait for its age
	lastAges  [tracker.NumClasses]tick.Tick // by class, the highest age that needs no review; minus one where all do
	mean      tick.Tick                     // lifetime
	soonest   tick.Tick                     // the least time until an entry needs one, less one
	remaining uint64                        // the sum of the time that its entries should still last
	suspects  bool
	due       [4096]uint16 // a power of two, above sct.MaxPart
}

func (b *Balancer) sweepSome() {
	w, bins := &b.sweep, float64(b.plan.BinsPlaced())
	elapsed := min(b.now-w.last, time.Second)
	earned := int(elapsed / (time.Second / sweepRate))
	if b.behind {
		earned = min(earned, earned/behindShare+entriesPerEvent*int(b.totals.Events-w.events))
	}
	w.last, w.events = b.now, b.totals.Events
	w.entries = min(w.entries+earned, sweepBurst)
	w.bins = min(w.bins+bins*float64(elapsed)/float64(lapTime), bins)

	for w.entries > 0 && (w.s != nil || b.nextDueBin()) {
		var done bool
		if w.cursor, done = b.table.Scan(uint32(w.bin), w.cursor, w.visit); done {
			b.endSweep()
		}
	}
}

func (b *Balancer) nextDueBin() bool {
	w := &b.sweep
	for w.bins >= 1 && w.entries > 0 {
		v := b.plan.VIPFrom(w.bin)
		if !v.Has(w.bin) {
			w.bin = v.Base
		}
		s := b.services[v.ID]
		if s.connections() == 0 && s.untracked == 0 && b.listen.Idle() {
			w.bins = max(w.bins-float64(v.End()-w.bin), 0)
			w.bin = v.End()
		}
		for ; w.bin < v.End() && w.bins >= 1 && w.entries > 0; w.bin++ {
			w.bins--
			w.entries -= binCost
			if n := b.bin(w.bin); n.SweepAt <= b.tick {
				b.beginSweep(s, n)
				return true
			}
		}
	}
	return false
}

func (b *Balancer) beginSweep(s *service, n *binstate.Bin) {
	w := &b.sweep
	n.SweepAt = b.tick + tick.Up(revisit)
	w.s, w.n, w.cursor, w.remaining, w.suspects = s, n, 0, 0, false
	w.urgent = b.isDraining(s, w.bin)
	w.testAll = w.urgent || b.tableFull()
	prospect := tracker.NoTest
	if b.listen.Since(w.bin) != 0 {
		prospect = tracker.Listening
	} else if b.mayTest(w.urgent) {
		prospect = tracker.Counter
	}
	for class, age := range s.policy.ReviewAges(w.testAll, prospect) {
		w.lastAges[class] = age - 1
	}
	if w.soonest = w.lastAges[tracker.Active]; w.testAll {
		w.soonest = tick.Up(revisitTests)
	}
	w.mean = tick.Up(s.policy.MeanLifetime)
}

func (b *Balancer) endSweep() {
	w := &b.sweep
	if entries := b.table.Len(uint32(w.bin)); entries > 0 {
		w.n.SweepBy(b.tick + max(w.soonest+1, w.s.rest))
		if w.mean > 0 {
			w.s.spent[w.bin-w.s.base] = 1 - float32(w.remaining)/float32(w.mean)/float32(entries)
		}
	}
	if w.n.Set(binstate.Suspects, w.suspects); w.suspects {
		w.n.SweepBy(b.tick + max(tick.Up(revisitTests), w.s.rest))
	}
	b.reviewListening(w.s, w.bin)
	w.s = nil
	w.bin++
}

func (b *Balancer) sweepPart(part *sct.Part) {
	w := &b.sweep
	due := w.sift(part, b.tick)
	w.entries -= part.Len() + reviewCost*len(due)
	for _, i := range due {
		w.slot = part.Slot(int(i))
		w.sig = pipeline.Join(w.n.VIP, w.slot.Key())
		if !b.review(&w.conn) {
			part.Delete(w.slot)
		}
	}
}

// sift returns the places of the entries that need a review. It sees some ten
// entries for each that expires, and does not branch on them.
func (w *sweeper) sift(part *sct.Part, now tick.Tick) []uint16 {
	soonest, remaining, n, owner := w.soonest, uint64(0), uint(0), uint16(w.n.Owner)
	lifetimes, seen := [tracker.NumClasses]tick.Tick{tracker.Active: w.mean}, uint32(0)
	for i, slot := range part.All() {
		e := tracker.Entry(slot.Meta())
		class, age := e.Class(), e.Age(now)
		if slot.DIP() != owner {
			class = 0
		}
		left := w.lastAges[class] - age // wraps if it is due
		soonest = min(soonest, left)
		remaining += uint64(lifetimes[class] - min(age, lifetimes[class]))
		w.due[n%uint(len(w.due))] = uint16(i)
		n += uint(left >> 31)
		seen |= uint32(^left>>31) << class // among those that are skipped
	}
	w.soonest, w.remaining = soonest, w.remaining+remaining
	w.suspects = w.suspects || seen&(1<<tracker.UnderTest) != 0
	return w.due[:n]
}

// review applies an entry's timers, and reports whether it stays.
func (b *Balancer) review(c *conn) bool {
	w, was, p := &b.sweep, c.entry(), &c.s.policy
	if was.Is(tracker.InMCT) {
		b.reviewRecord(c)
		return true // its counter decides
	}
	if c.server() != c.n.Owner && c.server() != c.n.Next {
		b.retire(c, ServerGone)
		return false
	}
	evidence := b.evidence(c.n)
	e, verdict, holds := tracker.Review(was, p, evidence)
	if verdict == tracker.Keep && w.testAll && e.IsOpen() && !e.AwaitsSYN(b.tick) {
		e, verdict = e.Suspect(p, evidence), tracker.Test
	}
	if e != was {
		c.store(e)
	}
	if was.State() == tracker.HalfOpen && verdict != tracker.Keep && verdict != tracker.Verify {
		b.unanswered[c.server()] = was.Stamp(b.tick)
	}

	switch verdict {
	case tracker.Keep:
		w.soonest = min(w.soonest, holds-1)
	case tracker.Verify:
		b.log.Audit(c.bin)
		w.soonest = 0
	case tracker.Expired:
		b.retire(c, reasonFor(e))
		return false
	default:
		return b.reviewSuspect(c, e, verdict, holds)
	}
	return true
}

// reviewSuspect tests an entry for silence: by listening if its bin is, or else by a counter.
func (b *Balancer) reviewSuspect(c *conn, e tracker.Entry, verdict tracker.Verdict, holds tick.Tick) bool {
	w := &b.sweep
	listening := !e.WasReset() && b.listen.Since(c.bin) != 0
	if listening {
		end := b.heardBy(c.bin, e.Stamp(b.tick)+1, e.AllowedSilence(&c.s.policy))
		if b.verified(c.bin, end) {
			b.retire(c, Silent)
			return false
		}
		holds = min(holds, max(end, b.tick+1)-b.tick)
	}
	switch {
	case (!listening || verdict == tracker.Overdue) && b.test(c, w.urgent || e.WasReset()):
	case verdict == tracker.Overdue:
		c.n.Set(binstate.Unwatched, true)
		b.retire(c, Unwatched)
		return false
	default:
		w.suspects = w.suspects || !e.WasReset()
		w.soonest = min(w.soonest, max(holds, 1)-1, tick.Up(revisitTests))
	}
	return true
}
