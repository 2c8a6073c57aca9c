package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file notices lost events. A bin numbers its SYNs, and its other events
// apart from them. A number that is skipped, or that an audit of the bin's counts
// shows to have been handed out, is missing until its event comes.

const (
	// lossWindow is how long a missing event is taken for merely late.
	lossWindow = 250 * time.Millisecond
	// backlogWindow replaces it after Adopt, when events may have queued.
	backlogWindow = 2 * time.Second
	// maxBehind is how long events that queue for the caller can put off a verdict of loss.
	maxBehind = 10 * time.Second
	// lateLimit is how long a lost event other than a SYN is still accepted.
	lateLimit = 30 * time.Second

	// maxSpans bounds each list of a watch.
	maxSpans = 64
	// maxGaps is how many gaps are listed from one patrol to the next.
	maxGaps = 1024
)

type gapTable struct {
	watches   map[pipeline.BinID]*watch
	reminders queue[reminder]
	asks      queue[pipeline.BinID]
	backlog   time.Duration // nothing is overdue before this
	behind    time.Duration // since when events have been queueing; zero if they are not
	gaps      int           // since the last patrol
	pacing
}

type reminder struct {
	bin pipeline.BinID
	at  time.Duration
}

// watch is kept for the few bins whose events are in doubt or under audit.
type watch struct {
	syns, others []span
	audits       []audit
	// writtenOff is the count of other events up to which an audit has found them
	// lost. The note's count stays behind, so that they are in order if they come.
	writtenOff uint32
	credits    []credit
	overtakers []pipeline.Signature
	blindAt    time.Duration // the latest time at which a connection can have been missed
	relearning
}

// span is the missing numbers from from to before to.
type span struct {
	from, to uint32
	at       time.Duration // when they were missed
	lost     bool          // overdue, and counted in Totals
}

// before compares two counts, which wrap.
func before(a, b uint32) bool { return int32(a-b) < 0 }

func (b *Balancer) watch(bin pipeline.BinID) *watch {
	w := b.watches[bin]
	if w == nil {
		n := b.note(bin)
		w = &watch{writtenOff: n.others}
		b.watches[bin] = w
		n.remind(b.tick)
	}
	return w
}

func (w *watch) spans(syn bool) *[]span {
	if syn {
		return &w.syns
	}
	return &w.others
}

func indexOf(spans []span, number uint32) int {
	return slices.IndexFunc(spans, func(s span) bool { return number-s.from < s.to-s.from })
}

// mark sets or clears one of the reasons for which a bin is incomplete.
func (b *Balancer) mark(v *vip, n *note, reason binFlags, on bool) {
	was := n.is(binIncomplete)
	n.set(reason, on)
	switch is := n.is(binIncomplete); {
	case is && !was:
		v.incomplete++
	case was && !is:
		v.incomplete--
	}
}

// blind records that the bin may have gained a connection that is not in the SCT.
func (b *Balancer) blind(v *vip, bin pipeline.BinID) {
	if b.without(Relearning) {
		return
	}
	n := b.note(bin)
	b.mark(v, n, binBlind, true)
	n.remind(b.tick)
	if w := b.watches[bin]; w != nil {
		w.blindAt = b.now
	}
}

// gap takes the numbers that an event has jumped over. When gaps come in floods the
// target's queue is overflowing, and listing them would slow learning enough to keep
// it so. They are then given up at once, and their bins relearned. Even finding the
// watch would cost too much, so that is left to tend.
func (b *Balancer) gap(c *conn, syn bool, s span) {
	if b.gaps++; b.gaps <= maxGaps {
		b.skipped(c.v, c.bin, syn, s)
		return
	}
	b.totals.LostEvents += uint64(s.to - s.from)
	if !b.without(Relearning) {
		b.mark(c.v, c.n, binBlind|binSwamped, true)
		c.n.remind(b.tick)
	}
	if !syn {
		c.n.lastLoss = b.tick + 1
	}
}

// skipped records missing numbers.
func (b *Balancer) skipped(v *vip, bin pipeline.BinID, syn bool, s span) {
	w := b.watch(bin)
	spans := w.spans(syn)
	if !syn && len(*spans) == 0 {
		w.listOvertakers(b.note(bin))
	}
	*spans = append(*spans, s)
	if syn {
		b.mark(v, b.note(bin), binGap, true)
	}
	b.trim(v, bin, w, syn)
	b.reminders.push(reminder{bin, b.now})
}

func (b *Balancer) trim(v *vip, bin pipeline.BinID, w *watch, syn bool) {
	spans := w.spans(syn)
	if len(*spans) <= maxSpans {
		return
	}
	b.writeOff(bin, w, syn, &(*spans)[0])
	*spans = slices.Delete(*spans, 0, 1)
	if syn {
		b.blind(v, bin)
	}
}

func (b *Balancer) isMissing(bin pipeline.BinID, syn bool, number uint32) bool {
	w := b.watches[bin]
	return w != nil && indexOf(*w.spans(syn), number) >= 0
}

// arrived takes a number off the missing ones.
func (b *Balancer) arrived(c *conn, syn bool, number uint32) {
	w := b.watches[c.bin]
	if syn && w.spentCredit(c.sig) {
		// This connection has already settled a gap, which cannot have been its own.
		b.blind(c.v, c.bin)
	}
	b.fill(c.v, c.bin, w, syn, number)
}

func (b *Balancer) fill(v *vip, bin pipeline.BinID, w *watch, syn bool, number uint32) {
	spans := w.spans(syn)
	i := indexOf(*spans, number)
	if i < 0 {
		return
	}
	low, high := (*spans)[i], (*spans)[i]
	low.to, high.from = number, number+1
	rest := slices.DeleteFunc([]span{low, high}, func(s span) bool { return s.from == s.to })
	*spans = slices.Replace(*spans, i, i+1, rest...)
	b.trim(v, bin, w, syn)
	b.mark(v, b.note(bin), binGap, len(w.syns) > 0)
}

// writeOff counts a span as lost.
func (b *Balancer) writeOff(bin pipeline.BinID, w *watch, syn bool, s *span) {
	if s.lost {
		return
	}
	s.lost = true
	n := b.note(bin)
	n.remind(b.tick)
	if syn {
		b.totals.LostEvents += uint64(s.to - s.from)
		return
	}
	from := s.from
	if before(from, w.writtenOff) && !before(s.to, w.writtenOff) {
		from = w.writtenOff
	}
	if from == s.to {
		return
	}
	b.totals.LostEvents += uint64(s.to - from)
	n.lastLoss = b.tick + 1
	w.lose(s.to-from, b.now)
	b.ask(bin) // SYNs may have been lost with them, and no later one need come to show it
}

// Behind says whether events are queued for Learn. Time spent behind does not count
// against a missing event, which may be among them.
func (b *Balancer) Behind(now time.Duration, behind bool) {
	if b.advance(now); !behind {
		b.behind = 0
	} else if b.behind == 0 {
		b.behind = b.now
	}
}

func (b *Balancer) overdue(since time.Duration) bool {
	heard := b.now
	if b.behind != 0 {
		heard = max(b.behind, b.now-maxBehind)
	}
	return heard >= max(since+lossWindow, b.backlog)
}

func (b *Balancer) tendReminders() {
	for budget := 4096; budget > 0 && b.reminders.len() > 0 && b.overdue(b.reminders.head().at); budget-- {
		bin := b.reminders.pop().bin
		if v := b.vipOfBin(bin); v != nil {
			b.tend(v, bin)
		}
	}
}

// tend brings a bin's watch up to date: it writes off what is overdue, closes
// audits, and settles the gaps that credits explain.
func (b *Balancer) tend(v *vip, bin pipeline.BinID) {
	n, w := b.note(bin), b.watches[bin]
	swamped := n.is(binSwamped)
	if n.set(binSwamped, false); w == nil {
		return
	}
	if swamped && w.since != 0 {
		w.begin(b.now, n)
	}
	for len(w.audits) > 0 && b.closeAudit(v, bin, w, w.audits[0]) {
		w.audits = slices.Delete(w.audits, 0, 1)
	}
	for _, syn := range []bool{true, false} {
		spans := *w.spans(syn)
		for i := range spans {
			if b.overdue(spans[i].at) {
				b.writeOff(bin, w, syn, &spans[i])
			}
		}
	}
	w.others = slices.DeleteFunc(w.others, func(s span) bool { return s.lost && b.now-s.at > lateLimit })
	if len(w.others) == 0 && before(w.writtenOff, n.others) {
		w.writtenOff = n.others // so that it is never a whole wrap behind
	}
	if b.without(Relearning) {
		w.syns = slices.DeleteFunc(w.syns, func(s span) bool { return s.lost })
	}
	b.spendCredits(v, bin, w)
	b.mark(v, n, binGap, len(w.syns) > 0)
}

// restartWatch forgets a bin's numbers. What they left open, it stays blind to.
func (b *Balancer) restartWatch(v *vip, bin pipeline.BinID) {
	n := b.note(bin)
	if n.is(binGap) {
		b.blind(v, bin)
		b.mark(v, n, binGap, false)
	}
	n.set(binCredited, false)
	n.remind(b.tick)
	delete(b.watches, bin)
	if n.is(binRelearn) {
		b.queueBin(v, bin)
	}
}
