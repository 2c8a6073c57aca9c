package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file reads a bin's counts from the target. They show the loss of its latest
// events, which no later event has jumped over.

// audit is a reading of a bin's counts, whose events are awaited.
type audit struct {
	pipeline.BinCount
	asked, read time.Duration
}

// sawOthers reports whether every other event below count has come.
func (b *Balancer) sawOthers(bin pipeline.BinID, count uint32) bool {
	if before(b.note(bin).others, count) {
		return false
	}
	w := b.watches[bin]
	return w == nil || !slices.ContainsFunc(w.others, func(s span) bool { return !s.lost && before(s.from, count) })
}

func (b *Balancer) closeAudit(v *vip, bin pipeline.BinID, w *watch, a audit) bool {
	n := b.note(bin)
	if (before(n.syns, a.SYNs) || !b.sawOthers(bin, a.Others)) && !b.overdue(a.read) {
		return false
	}
	if before(n.syns, a.SYNs) {
		b.skipped(v, bin, true, span{from: n.syns, to: a.SYNs, at: a.read})
		n.syns = a.SYNs
	}
	for i := range w.others {
		if before(w.others[i].from, a.Others) {
			b.writeOff(bin, w, false, &w.others[i])
		}
	}
	if before(n.others, a.Others) {
		b.writeOff(bin, w, false, &span{from: n.others, to: a.Others})
		w.writtenOff = a.Others
	}
	n.verified = ticksDown(a.asked)
	return true
}

// ask has the bin's counts read, when there is time.
func (b *Balancer) ask(bin pipeline.BinID) {
	if n := b.note(bin); !n.is(binAsked) {
		n.set(binAsked, true)
		b.asks.push(bin)
	}
}

func (b *Balancer) readCounts() {
	for left := b.allowance(); left > 0 && b.asks.len() > 0; left-- {
		bin := b.asks.pop()
		b.note(bin).set(binAsked, false)
		b.readCount(bin)
	}
}

// counted takes a reading of a bin's counts. expected is what its note said when
// the reading was asked for.
func (b *Balancer) counted(bin pipeline.BinID, count, expected pipeline.BinCount) {
	v := b.vipOfBin(bin)
	if v == nil {
		return
	}
	n := b.note(bin)
	switch {
	case !n.is(binCounted):
		n.syns, n.others = count.SYNs, count.Others
		n.set(binCounted, true)
		v.uncounted--
		b.wake(v)
		b.restartWatch(v, bin)
		if v.live() && n.next != 0 {
			b.blind(v, bin) // the count may take in SYNs whose events are still to come
		}
	case before(count.SYNs, expected.SYNs) || before(count.Others, expected.Others):
		// The target has started counting again, without our seeing it empty.
		n.syns, n.others = count.SYNs, count.Others
		b.restartWatch(v, bin)
		b.blind(v, bin)
	case b.watches[bin] == nil && !before(n.syns, count.SYNs) && !before(n.others, count.Others):
		n.verified = ticksDown(b.askedAt)
	default:
		w := b.watch(bin)
		if len(w.audits) < maxSpans {
			w.audits = append(w.audits, audit{count, b.askedAt, b.now})
			b.reminders.push(reminder{bin, b.now})
		}
		b.tend(v, bin)
	}
	b.fenceAt(bin, count.SYNs)
}
