package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// The sweep expires entries. It goes round the bins at a bounded rate and reads
// those whose notes say that something is due, so it needs no memory for each
// entry, and nothing of it has to outlast a restart.
const (
	lapTime        = 250 * time.Millisecond // the least that a round of the bins takes
	sweepRate      = 100_000_000            // entries a second, at most
	sweepBurst     = 1_000_000              // entries in one Step, at most
	binCost        = 16                     // a look at a bin, in entries
	watchCost      = 640                    // tending a bin's watch
	spanCost       = 20                     // and each span or credit in it
	timerCost      = 16                     // an entry whose timers have to be applied
	revisitAtLeast = time.Minute

	// While events queue, the sweep has a tenth of its rate and what they earn it.
	// That is enough to expire as many entries as they make, in fewer passes.
	behindShare = 10
	eventEarns  = 5 // entries

	// A busy bin always has a closed entry about to expire. It is left alone until
	// about one in restShare has, but only a tick for every restEntries that it holds.
	restShare   = 8
	restEntries = 16
	maxRest     = 12 * time.Second
)

type sweeper struct {
	visit func(*sct.Part) // Balancer.visit, bound once

	last   time.Duration
	events uint64 // as counted at last
	// What the budget still allows.
	entries int
	bins    float64

	bin    pipeline.BinID
	cursor sct.Cursor
	// The rest describes the bin being read; c.v is nil between bins.
	c         conn
	plain     [stateMask + 1]plainRule // by state
	mean      tick
	soonest   tick   // the least time that a plain entry has left, less one
	remaining uint64 // the sum of the time that its entries should still last
	suspects  bool
	due       [4096]uint16 // a power of two, above sct.MaxPart
}

// plainRule is for the entries that need only their age checked, which are most:
// those that are open or closed, with no record and no test behind them.
type plainRule struct {
	last tick // the highest age at which one is not due; minus one where all are
	life tick // how long one is expected to last in all
}

func (v *vip) adjustRest() {
	perBin := v.entries() / max(int(v.count), 1)
	v.rest = min(ticksUp(v.lifetimes.mean)/restShare, tick(perBin/restEntries), ticksDown(maxRest))
}

func (b *Balancer) sweepSome() {
	s := &b.sweep
	elapsed := min(b.now-s.last, time.Second)
	earned := int(elapsed / (time.Second / sweepRate))
	if b.behind != 0 {
		earned = min(earned, earned/behindShare+eventEarns*int(b.totals.Events-s.events))
	}
	s.last, s.events = b.now, b.totals.Events
	s.entries = min(s.entries+earned, sweepBurst)
	s.bins = min(s.bins+float64(b.binsPlaced)*float64(elapsed)/float64(lapTime), float64(b.binsPlaced))

	for s.entries > 0 && (s.c.v != nil || b.nextDueBin()) {
		done := true
		if b.table.Len(uint32(s.bin)) > 0 {
			s.cursor, done = b.table.Scan(uint32(s.bin), s.cursor, s.visit)
		}
		if done {
			b.endSweep()
		}
	}
}

func (b *Balancer) nextDueBin() bool {
	s := &b.sweep
	for s.bins >= 1 && s.entries > 0 && len(b.placed) > 0 {
		v := b.vipFrom(s.bin)
		if !v.has(s.bin) {
			s.bin = v.base
		}
		if v.entries() == 0 && v.incomplete == 0 && len(b.watches) == 0 {
			s.bins -= float64(v.end() - s.bin)
			s.bin = v.end()
			continue
		}
		for ; s.bin < v.end() && s.bins >= 1 && s.entries > 0; s.bin++ {
			s.bins--
			s.entries -= binCost
			if n := b.note(s.bin); n.due <= b.tick && !v.dismantling {
				b.beginSweep(v, n)
				return true
			}
		}
	}
	return false
}

func (b *Balancer) beginSweep(v *vip, n *note) {
	s := &b.sweep
	if w := b.watches[s.bin]; w != nil {
		// After an overload every bin has a watch. Unpaid for, they would starve
		// learning, and so keep the loss going.
		s.entries -= watchCost + spanCost*(len(w.syns)+len(w.others)+len(w.credits))
		b.tend(v, s.bin)
	}
	n.due = b.tick + ticksUp(revisitAtLeast)
	s.c, s.cursor = conn{v: v, n: n, bin: s.bin}, 0
	testAge := v.testAge(0)
	s.mean, s.soonest, s.remaining, s.suspects = ticksUp(v.lifetimes.mean), testAge-1, 0, false
	for state := range s.plain {
		s.plain[state] = plainRule{last: ^tick(0)}
	}
	if v.cutting == 0 {
		s.plain[Active], s.plain[Closing] = plainRule{testAge - 1, s.mean}, plainRule{last: b.linger}
	}
}

func (b *Balancer) endSweep() {
	s := &b.sweep
	v := s.c.v
	entries := b.table.Len(uint32(s.bin))
	s.c.n.remind(b.tick + max(s.soonest+1, v.rest))
	if entries > 0 && s.mean > 0 {
		v.bin(s.bin).spent = 1 - float32(s.remaining)/float32(s.mean)/float32(entries)
	}
	b.reviewBin(v, s.bin, s.suspects)
	s.c.v = nil
	s.bin++
}

func (b *Balancer) visit(part *sct.Part) {
	s := &b.sweep
	due := s.sift(part, b.tick)
	s.entries -= part.Len() + timerCost*len(due)
	for _, i := range due {
		slot := part.Slot(int(i))
		m := meta(slot.Meta())
		age := m.age(b.tick)
		if m.state() != Closing && !m.is(aged) {
			s.remaining += uint64(s.mean - min(age, s.mean))
		}
		s.c.slot, s.c.sig = slot, pipeline.Join(s.c.v.id, slot.Key())
		if !b.expire(&s.c, m, age) {
			part.Delete(slot)
		}
	}
}

// sift takes note of the plain entries that are not due, and returns the places
// of the rest. It sees some ten entries for each that expires, and does not branch on them.
func (s *sweeper) sift(part *sct.Part, now tick) []uint16 {
	soonest, remaining, n := s.soonest, uint64(0), uint(0)
	for i, slot := range part.All() {
		m := meta(slot.Meta())
		state := m & stateMask
		if m.is(tracked | aged) {
			state = 0
		}
		rule, age := &s.plain[state], m.age(now)
		left := rule.last - age // wraps if it is due
		soonest = min(soonest, left)
		remaining += uint64(rule.life - min(age, rule.life))
		s.due[n%uint(len(s.due))] = uint16(i)
		n += uint(left >> 31)
	}
	s.soonest, s.remaining = soonest, s.remaining+remaining
	return s.due[:n]
}
