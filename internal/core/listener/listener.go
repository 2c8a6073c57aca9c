// Package listener is the one budget for finding out which connections are alive.
// That is done by a counter in the MCT, or by listening to a whole bin, which then
// reports its ordinary packets. It does not know why either is wanted, only how urgently.
package listener

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// maxReports is the rate that the agent can take beside its other work, a second.
	// Background bins may use half of it.
	maxReports = 200_000
	// What a bin will report is not known beforehand. So each interval at most doubles
	// the bins that are listened to, as far as the measured rate leaves room for that.
	interval                     = 250 * time.Millisecond
	firstBackground, firstUrgent = 16, 128

	// Lost reports halve the bins, once in lossPause, since a loss shows late. Listening was
	// not the cause if there were fewer than minReports, or than one event in minShare was one.
	lossPause  = 1250 * time.Millisecond
	minReports = 64
	minShare   = 8
	// A calm passes before they may double again. It doubles if that brings more loss.
	minCalm, maxCalm = 2 * time.Second, time.Hour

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
	queues   [2][]*request // oldest first; may hold dropped requests
	admitted []*request    // oldest first; likewise
	on       int

	reports      uint64
	measured     mark   // at the start of this interval
	recent, past mark   // at the start of this lossPause, and of the last
	starts       [2]int // left in this interval, by queue
	throttled    bool

	ceiling         int // the most bins, or zero for no limit
	raised          bool
	calm            time.Duration
	raiseAt, shedAt time.Duration
	lossy           bool
}

// mark is the counts at one time.
type mark struct {
	at              time.Duration
	reports, events uint64
}

// The queues.
const (
	background = iota
	urgentQueue
)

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
	l.queues[queueOf(urgent)] = append(l.queues[queueOf(urgent)], r)
}

func queueOf(urgent bool) int {
	if urgent {
		return urgentQueue
	}
	return background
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

// Throttled reports whether bins wait for others to finish.
func (l *Listener) Throttled() bool { return l.throttled && l.Waiting() > 0 }

// Turns returns about how many windows pass before a bin is listened to.
func (l *Listener) Turns(bin pipeline.BinID) int {
	r := l.bins[bin]
	if !l.throttled || r == nil || r.on {
		return 0
	}
	ahead := l.Waiting()
	if r.urgent {
		ahead = min(ahead, len(l.queues[urgentQueue]))
	}
	return (ahead + l.on - 1) / max(l.on, 1)
}

// Step starts and stops bins, and passes each to changed. events counts all that the
// agent has had. While it is behind with them, no bin starts.
func (l *Listener) Step(now time.Duration, behind bool, events uint64, changed func(pipeline.BinID)) {
	if len(l.bins) == 0 {
		return
	}
	if now-l.measured.at >= interval {
		l.measure(mark{now, l.reports, events})
	}
	if reports := l.reports - l.past.reports; l.lossy && now >= l.shedAt && reports >= max(minReports, (events-l.past.events)/minShare) {
		l.shed(now, changed)
	}
	if l.lossy = false; !behind {
		l.admit(urgentQueue, l.ceiling, changed)
		l.admit(background, l.backgroundLimit(), changed)
	}
}

func (l *Listener) measure(now mark) {
	if l.recent.at == 0 {
		l.recent = now
	}
	if l.past.at == 0 || now.at >= l.recent.at+lossPause {
		l.recent, l.past = now, l.recent
	}
	rate := float64(now.reports-l.measured.reports) / (now.at - l.measured.at).Seconds()
	perBin := max(rate/float64(max(l.on, 1)), 0.01)
	l.starts[background] = min(max(firstBackground, l.on), int((maxReports/2-rate)/perBin))
	l.starts[urgentQueue] = min(max(firstUrgent, l.on), int((maxReports-rate)/perBin))
	l.measured, l.throttled = now, l.starts[background] <= 0 || l.ceiling != 0 && l.on >= l.backgroundLimit()

	if l.ceiling != 0 && now.at >= l.raiseAt && l.Waiting() > 0 {
		l.ceiling, l.raised, l.raiseAt = min(2*l.ceiling, pipeline.MaxBins), true, now.at+lossPause
	}
	if len(l.admitted) > 2*l.on {
		l.admitted = slices.DeleteFunc(l.admitted, func(r *request) bool { return r.off })
	}
}

// backgroundLimit leaves some of the ceiling to urgent bins.
func (l *Listener) backgroundLimit() int { return l.ceiling - l.ceiling/8 }

// admit starts bins from a queue, while fewer than limit are on, unless that is zero.
func (l *Listener) admit(queue, limit int, changed func(pipeline.BinID)) {
	for q := &l.queues[queue]; len(*q) > 0 && l.starts[queue] > 0 && (limit == 0 || l.on < limit); *q = (*q)[1:] {
		if r := (*q)[0]; !r.off {
			r.on, l.admitted = true, append(l.admitted, r)
			l.on++
			l.starts[background]--
			l.starts[urgentQueue]--
			changed(r.bin)
		}
	}
}

// shed stops half of the bins: background ones first, and of those the newest.
func (l *Listener) shed(now time.Duration, changed func(pipeline.BinID)) {
	if l.raised {
		l.calm *= 2
	}
	l.calm, l.raised = min(max(l.calm, minCalm), maxCalm), false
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
		l.queues[queueOf(urgent)] = append(stopped, l.queues[queueOf(urgent)]...)
	}
	l.admitted = slices.DeleteFunc(l.admitted, func(r *request) bool { return !r.on })
}
