// Package listener is the one budget for finding out which connections are alive.
// That is done by a counter in the MCT, or by listening to a whole bin, which then
// reports its ordinary packets. It does not know why either is wanted, only how urgently.
package listener

import (
	"math"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// maxReports is the rate that the agent can take beside its other work, a second.
	maxReports = 200_000
	// What a bin will report is not known beforehand. So each interval at most doubles
	// the bins that are listened to, while the measured rate leaves room for that.
	interval  = 250 * time.Millisecond
	minStarts = 256

	// Lost reports halve the bins, once in lossPause, since a loss shows late. With
	// fewer than minReports since the last pause, listening was not the cause.
	lossPause  = 1250 * time.Millisecond
	minReports = 64
	// minCalm passes before they may double again. It doubles if that brings more loss.
	minCalm = 2 * time.Second

	// filterTime is how long the data plane's repeat filter hides a connection whose report was lost.
	filterTime = time.Duration(pipeline.RepeatFilterSeconds * float64(time.Second))

	// testShare is the part of the MCT that counters may take: one in so many entries.
	testShare = 4
)

// MayTest reports whether the MCT has room for one more counter. Background tests
// leave a quarter of the share to urgent ones.
func MayTest(urgent bool, tests, records, capacity int) bool {
	share := capacity / testShare
	if !urgent {
		share -= share / 4
	}
	return tests < share && records < capacity
}

// Listener decides which bins are listened to. The zero Listener has none.
type Listener struct {
	bins     map[pipeline.BinID]*request
	queues   [2][]*request // background and urgent, oldest first; may hold dropped requests
	admitted []*request    // oldest first; likewise
	on       int

	reports  int // in this interval
	rate     float64
	starts   int // left in this interval
	measured time.Duration

	ceiling      int // the most bins, or zero for no limit
	raised       bool
	calm         time.Duration
	raiseAt      time.Duration
	recent, past int // reports in this and in the last lossPause
	pauseAt      time.Duration
	shedAt       time.Duration
	lossy        bool
}

type request struct {
	bin             pipeline.BinID
	urgent, on, off bool          // off: it has been dropped
	since           time.Duration // from when no report was lost; zero until the target reports
}

// Want asks for a bin to be listened to, until Drop. One that has started keeps its
// place, unless reports are lost.
func (l *Listener) Want(bin pipeline.BinID, urgent bool) {
	r := l.bins[bin]
	switch {
	case r != nil && (r.on || r.urgent == urgent):
		r.urgent = urgent
		return
	case r != nil:
		r.off = true
	case l.bins == nil:
		l.bins = map[pipeline.BinID]*request{}
	}
	r = &request{bin: bin, urgent: urgent}
	l.bins[bin] = r
	*l.queue(urgent) = append(*l.queue(urgent), r)
}

func (l *Listener) queue(urgent bool) *[]*request {
	if urgent {
		return &l.queues[1]
	}
	return &l.queues[0]
}

// Drop withdraws a request, and reports whether the bin was being listened to.
func (l *Listener) Drop(bin pipeline.BinID) bool {
	r := l.bins[bin]
	if r == nil {
		return false
	}
	if r.off = true; r.on {
		l.on--
	}
	if delete(l.bins, bin); len(l.bins) == 0 {
		*l = Listener{}
	}
	return r.on
}

// On reports whether a bin is to report its ordinary packets.
func (l *Listener) On(bin pipeline.BinID) bool { r := l.bins[bin]; return r != nil && r.on }

// Idle reports whether no bin is wanted.
func (l *Listener) Idle() bool { return len(l.bins) == 0 }

// Waiting returns the number of bins that wait for their turn.
func (l *Listener) Waiting() int { return len(l.bins) - l.on }

// Started says that the target reports a bin's packets.
func (l *Listener) Started(now time.Duration, bin pipeline.BinID) {
	if r := l.bins[bin]; r != nil && r.on && r.since == 0 {
		r.since = now
	}
}

// Since returns the time from which all of a bin's reports have come, or zero.
func (l *Listener) Since(bin pipeline.BinID) time.Duration {
	if r := l.bins[bin]; r != nil {
		return r.since
	}
	return 0
}

// Heard counts a report.
func (l *Listener) Heard() { l.reports++ }

// Lost says that a bin's reports may have been lost.
func (l *Listener) Lost(now time.Duration, bin pipeline.BinID) {
	if r := l.bins[bin]; r != nil && r.since != 0 {
		r.since, l.lossy = now+filterTime, true
	}
}

// Step starts and stops bins, and passes each to changed. While the agent is
// behind with its events, none starts.
func (l *Listener) Step(now time.Duration, behind bool, changed func(pipeline.BinID)) {
	if len(l.bins) == 0 {
		return
	}
	if elapsed := now - l.measured; elapsed >= interval {
		l.measure(now, elapsed)
	}
	if l.lossy && now >= l.shedAt && l.reports+l.recent+l.past >= minReports {
		l.shed(now, changed)
	}
	l.lossy = false
	if !behind {
		l.admit(true, maxReports/2, l.limit(), changed)
		// Background work leaves room for the bins that will have to move.
		l.admit(false, maxReports/4, l.limit()-l.limit()/minStarts*minStarts/2, changed)
	}
}

func (l *Listener) limit() int {
	if l.ceiling == 0 {
		return math.MaxInt
	}
	return l.ceiling
}

func (l *Listener) measure(now, elapsed time.Duration) {
	if now >= l.pauseAt {
		l.recent, l.past, l.pauseAt = 0, l.recent, now+lossPause
	}
	l.recent += l.reports
	l.rate, l.reports, l.measured = float64(l.reports)/elapsed.Seconds(), 0, now
	l.starts = max(minStarts, l.on)
	if l.ceiling != 0 && now >= l.raiseAt && l.Waiting() > 0 {
		l.ceiling, l.raised, l.raiseAt = min(2*l.ceiling, pipeline.MaxBins), true, now+lossPause
	}
	if len(l.admitted) > 2*l.on {
		l.admitted = slices.DeleteFunc(l.admitted, func(r *request) bool { return r.off })
	}
}

func (l *Listener) admit(urgent bool, rate float64, limit int, changed func(pipeline.BinID)) {
	for q := l.queue(urgent); len(*q) > 0 && l.rate < rate && l.starts > 0 && l.on < limit; *q = (*q)[1:] {
		if r := (*q)[0]; !r.off {
			r.on, l.admitted = true, append(l.admitted, r)
			l.on++
			l.starts--
			changed(r.bin)
		}
	}
}

// shed stops half of the bins: background ones first, and of those the newest.
func (l *Listener) shed(now time.Duration, changed func(pipeline.BinID)) {
	if l.raised {
		l.calm *= 2
	}
	l.calm, l.raised = max(l.calm, minCalm), false
	l.ceiling, l.shedAt, l.raiseAt = max(l.on/2, 1), now+lossPause, now+l.calm
	for _, urgent := range []bool{false, true} {
		var stopped []*request
		for _, r := range slices.Backward(l.admitted) {
			if l.on > l.ceiling && r.on && !r.off && r.urgent == urgent {
				r.on, r.since, stopped = false, 0, append(stopped, r)
				l.on--
				changed(r.bin)
			}
		}
		slices.Reverse(stopped)
		*l.queue(urgent) = append(stopped, *l.queue(urgent)...)
	}
	l.admitted = slices.DeleteFunc(l.admitted, func(r *request) bool { return !r.on })
}
