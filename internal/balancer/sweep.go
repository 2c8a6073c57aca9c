package balancer

import (
	"time"

	"github.com/prism-lb/prism/internal/pipeline"
	"github.com/prism-lb/prism/internal/sct"
)

// The sweep expires entries. It goes round the bins at a bounded rate and reads
// those whose notes say that something is due, so it needs no memory for each
// entry, and nothing of it has to outlast a restart.
const (
	lapTime        = 250 * time.Millisecond // the least that a round of the bins takes
	sweepRate      = 20_000_000             // entries a second, at most
	sweepBurst     = 250_000                // entries in one Step, at most
	binCost        = 16                     // a look at a bin, in entries
	watchCost      = 128                    // tending a bin's watch
	spanCost       = 4                      // and each span or credit in it
	timerCost      = 8                      // an entry whose timers have to be applied
	revisitAtLeast = time.Minute
)

type sweeper struct {
	visit func(*sct.Slot) bool // Balancer.visit, bound once

	last time.Duration
	// What the budget still allows.
	entries int
	bins    float64

	bin    pipeline.BinID
	cursor sct.Cursor
	// The rest describes the bin being read; c.v is nil between bins.
	c         conn
	plain     meta // the state and flags of entries that need only their age checked
	testAge   tick
	mean      tick
	oldest    tick
	remaining uint64 // the sum of the time that its entries should still last
	suspects  bool
}

// plainMask covers what sets an entry apart from the common, open connection.
const plainMask = stateMask | tracked | aged

func (b *Balancer) sweepSome() {
	s := &b.sweep
	elapsed := min(b.now-s.last, time.Second)
	s.last = b.now
	s.entries = min(s.entries+int(elapsed/(time.Second/sweepRate)), sweepBurst)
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
	s.testAge, s.mean = v.testAge(0), ticksUp(v.lifetimes.mean)
	s.oldest, s.remaining, s.suspects = 0, 0, false
	s.plain = meta(Active)
	if v.cutting > 0 {
		s.plain = 0
	}
}

func (b *Balancer) endSweep() {
	s := &b.sweep
	v := s.c.v
	s.c.n.remind(b.tick + s.testAge - s.oldest)
	if entries := b.table.Len(uint32(s.bin)); entries > 0 && s.mean > 0 {
		v.bin(s.bin).spent = 1 - float32(s.remaining)/float32(s.mean)/float32(entries)
	}
	b.reviewBin(v, s.bin, s.suspects)
	s.c.v = nil
	s.bin++
}

func (b *Balancer) visit(slot *sct.Slot) bool {
	s := &b.sweep
	s.entries--
	m := meta(slot.Meta())
	age := m.age(b.tick)
	if m&plainMask == s.plain && age < s.testAge {
		s.oldest = max(s.oldest, age)
		s.remaining += uint64(s.mean - min(age, s.mean))
		return true
	}
	if m&(stateMask|tracked) == meta(Closing) && age <= b.linger && s.plain != 0 {
		s.c.n.remind(b.tick + b.linger + 1 - age) // as expire would, for the next most common entry
		return true
	}
	if m.state() != Closing && !m.is(aged) {
		s.remaining += uint64(s.mean - min(age, s.mean))
	}
	s.entries -= timerCost
	s.c.slot, s.c.sig = slot, pipeline.Join(s.c.v.id, slot.Key())
	return b.expire(&s.c, m, age)
}

// expire applies an entry's timers, and reports whether it stays.
func (b *Balancer) expire(c *conn, m meta, age tick) bool {
	if b.isSpent(c, m) {
		return b.discard(c)
	}
	state := m.state()
	if m.is(tracked) {
		b.reviewPin(c)
		if state != HalfOpen && state != OnlyFIN {
			return true // its counter decides
		}
	}
	switch state {
	case Closing:
		c.n.remind(b.tick + b.linger + 1 - age)
	case HalfOpen, OnlyFIN:
		return b.expireUnanswered(c, m, age)
	case Active, HalfClosed:
		if limit := c.v.testAge(m); age < limit {
			c.n.remind(b.tick + limit - age)
		} else {
			b.update(c, b.suspect(m))
		}
	case UnderTest:
		if b.heard(c.bin, b.watches[c.bin], (b.tick - age + 1).duration(), c.v.patience(m)) {
			return b.discard(c)
		}
		if b.fewSuspects() && b.test(c) {
			return true
		}
		b.sweep.suspects = true
	}
	return true
}

// isSpent says that the entry has no claim on its server any more.
func (b *Balancer) isSpent(c *conn, m meta) bool {
	if c.v.cutting > 0 && b.loads[c.dip()].cut {
		if m.state() != Closing {
			b.totals.Cut++
		}
		return true
	}
	return m&(stateMask|tracked) == meta(Closing) && m.age(b.tick) > b.linger
}

// expireUnanswered takes an entry whose handshake has not been seen to finish. It
// goes only if we would have seen that; otherwise it is a suspect.
func (b *Balancer) expireUnanswered(c *conn, m meta, age tick) bool {
	opened := b.tick - age
	deadline := opened + b.synACK + 1
	if !b.verified(c.bin, c.n, deadline) {
		c.n.remind(deadline)
		return true
	}
	sure := c.n.lastLoss <= opened && !c.n.is(binIncomplete) && !m.is(unsure)
	if m.state() == HalfOpen {
		if b.loads[c.dip()].replied < opened {
			sure, b.dips[c.dip()].unanswered = false, opened
		}
		if sure {
			c.n.pruned = b.tick
		}
	}
	if sure {
		return b.discard(c)
	}
	b.update(c, b.suspect(m)|unsure)
	return true
}
