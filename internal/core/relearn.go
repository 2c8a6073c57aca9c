package core

import (
	"math"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A relearning bin reports its ordinary packets. After a whole timeout of that,
// every live connection has been heard: an incomplete bin is complete again, and
// a suspect that stayed silent is dead.

const (
	// relearnMargin covers the repeat filter and the grace after a close.
	relearnMargin = 2500 * time.Millisecond

	// While reports keep being lost, no timeout passes without a loss. The wait is
	// then repeated until a connection that sends one packet a timeout has had less
	// than missRisk of being missed each time. That holds only for scattered loss:
	// a burst starts the wait again.
	missRisk    = 2e-6
	minLossRate = 0.01
	maxLossRate = 0.5
	burst       = 3

	// Bins start relearning, so many a patrol, while reports are below this rate.
	relearnStarts  = 2048
	maxReportsRate = 200_000 // a second
)

// pacing keeps reports from swamping the agent when many bins need relearning.
type pacing struct {
	reports int // since the last patrol
	starts  int // left until the next
}

func (b *Balancer) paceRelearning() {
	b.starts = 0
	if float64(b.reports) < maxReportsRate*patrolInterval.Seconds() {
		b.starts = relearnStarts
	}
	b.reports = 0
}

// relearning is a watch's record of the bin's reports.
type relearning struct {
	wanted bool
	since  time.Duration // when they began; zero until the target confirms that
	first  uint32        // the count of other events then
	lost   uint32
}

func (r *relearning) begin(now time.Duration, n *note) {
	r.since, r.first, r.lost = now, n.others, 0
}

func (r *relearning) lose(count uint32, now time.Duration) {
	r.lost += count
	if count >= burst && r.since != 0 {
		r.since = now
	}
}

// heardBy returns when every connection that was open at from, and sends a packet
// in each timeout, will have been reported. It is false if the bin is not relearning,
// or is about to begin again.
func (w *watch) heardBy(n *note, from, timeout time.Duration) (time.Duration, bool) {
	if w == nil || w.since == 0 || n.is(binSwamped) {
		return 0, false
	}
	from = max(from, w.since)
	window := timeout + relearnMargin
	by := max(from, n.lastLoss.duration()) + window
	if rate := float64(w.lost) / float64(max(n.others-w.first, w.lost, 1)); w.lost > 0 && rate <= maxLossRate {
		windows := math.Ceil(math.Log(missRisk) / math.Log(max(rate, minLossRate)))
		by = min(by, from+time.Duration(windows)*window)
	}
	return by, true
}

// heard is whether that time has passed, with an audit since to prove that no
// loss has gone unnoticed. It asks for the audit if only that is lacking.
func (b *Balancer) heard(bin pipeline.BinID, w *watch, from, timeout time.Duration) bool {
	n := b.note(bin)
	by, ok := w.heardBy(n, from, timeout)
	return ok && b.verified(bin, n, ticksUp(by))
}

func (b *Balancer) verified(bin pipeline.BinID, n *note, t tick) bool {
	if n.verified < t && b.tick >= t {
		b.ask(bin)
	}
	return n.verified >= t
}

// relearnLeft is how long an incomplete bin has still to wait.
func (b *Balancer) relearnLeft(v *vip, bin pipeline.BinID) time.Duration {
	n, w := b.note(bin), b.watches[bin]
	if !n.is(binIncomplete) {
		return 0
	}
	if w != nil {
		latest := w.blindAt
		for _, s := range w.syns {
			latest = max(latest, s.at)
		}
		if by, ok := w.heardBy(n, latest, v.config.IdleTimeout); ok {
			return max(by-b.now, 0)
		}
	}
	return v.config.IdleTimeout + relearnMargin
}

// reviewBin ends the sweep of a bin. It clears the doubts that have been waited
// out, and turns relearning on or off. suspects says that entries wait for a test
// for which the MCT has no room.
func (b *Balancer) reviewBin(v *vip, bin pipeline.BinID, suspects bool) {
	n := b.note(bin)
	b.tend(v, bin)
	w := b.watches[bin]
	wanted := suspects
	if w != nil {
		idle := v.config.IdleTimeout
		w.syns = slices.DeleteFunc(w.syns, func(s span) bool { return b.heard(bin, w, s.at, idle) })
		b.mark(v, n, binGap, len(w.syns) > 0)
		if n.is(binBlind) && b.heard(bin, w, w.blindAt, idle) {
			b.mark(v, n, binBlind, false)
		}
		wanted = wanted || slices.ContainsFunc(w.syns, func(s span) bool { return s.lost })
	}
	wanted = wanted || n.is(binBlind)

	if wanted != (w != nil && w.wanted) {
		b.setRelearn(v, bin, wanted)
	}
	if w = b.watches[bin]; w != nil && b.isIdle(n, w) {
		if before(n.others, w.writtenOff) {
			n.others = w.writtenOff
		}
		delete(b.watches, bin)
		w = nil
	}
	if wanted || w != nil {
		n.remind(b.tick + ticksUp(lossWindow))
	}
}

func (b *Balancer) isIdle(n *note, w *watch) bool {
	awaited := before(n.others, w.writtenOff) && b.now-n.lastLoss.duration() < lateLimit
	return !w.wanted && !awaited && len(w.syns)+len(w.others)+len(w.audits)+len(w.credits) == 0
}

func (b *Balancer) setRelearn(v *vip, bin pipeline.BinID, on bool) {
	n := b.note(bin)
	if on {
		// A bin that an update waits for goes ahead whatever the load.
		if !n.is(binCounted) || !v.live() || b.starts == 0 && v.bin(bin).want == n.dip {
			return
		}
		b.starts = max(b.starts-1, 0)
	}
	w := b.watch(bin)
	w.relearning = relearning{wanted: on}
	if on && n.flags&(binRelearn|binWriting) == binRelearn {
		w.begin(b.now, n)
	}
	b.queueBin(v, bin)
}
