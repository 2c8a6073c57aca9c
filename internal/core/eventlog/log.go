// Package eventlog puts each bin's events in order, and knows which have not come.
//
// Every source numbers a bin's SYNs, and apart from them its other events. A SYN
// is passed on at once, and the numbers that it skips are listed as missing. Any
// other event waits a moment for those before it. No gap is ever closed but by the
// very event that is missing. The package knows nothing of TCP or of servers.
package eventlog

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// LossWindow is how long a missing event is taken for merely late.
	LossWindow = 250 * time.Millisecond
	// replayWindow follows a connection to the target, which may send old events again.
	replayWindow = 500 * time.Millisecond
	// maxBehind is how long events that queue for the caller can put off a verdict of loss.
	maxBehind = 10 * time.Second

	// Past these bounds gaps are given up at once. They come in such floods when the
	// target's queue overflows, and listing them would slow learning enough to keep it so.
	maxSpans   = 64   // of missing SYNs, in one stream
	maxAhead   = 256  // how far ahead of its turn an event may wait
	maxWaiting = 4096 // events, in all streams
	maxTimers  = 8192
)

// Sink is the log's owner. It must not call the log back.
type Sink interface {
	// Numbers returns where the first source's next numbers for a bin are kept, and
	// whether they are known. The log advances them only after Apply has returned, so
	// that a crash in between leaves the event to be applied again.
	Numbers(bin pipeline.BinID) (next *pipeline.BinCount, known bool)
	// Restarted says that a bin's numbers have been taken from the target's counts.
	// Nothing is known of the events below them.
	Restarted(bin pipeline.BinID)

	// Apply takes each event once.
	Apply(e *pipeline.Event)
	// Unnumbered takes a SYN that may be a repeat, or one that was given up.
	Unnumbered(e *pipeline.Event)

	// Missing says whether any of a bin's SYNs is listed as missing.
	Missing(bin pipeline.BinID, any bool)
	// LostSYNs takes SYNs that are overdue. If they are listed, they can still come.
	LostSYNs(bin pipeline.BinID, count uint32, listed bool)
	// LostOthers says that the events applied until now may lack some of their
	// neighbours. count is how many have been newly lost, and may be zero.
	LostOthers(bin pipeline.BinID, count uint32)
	// Verified says that all events from before asOf have been applied or reported lost.
	Verified(bin pipeline.BinID, asOf time.Duration)
}

// Log is the numbers of all bins, for one connection to a target.
type Log struct {
	sink      Sink
	sources   int
	continues bool
	further   []pipeline.BinCount // the next numbers of the other sources, by bin and then by source

	streams map[key]*stream // only those that lack something
	waiting int
	timers  []timer

	now       time.Duration
	replayEnd time.Duration
	behind    time.Duration // since when events have been queueing; zero if they are not

	audits
}

type key struct {
	bin    pipeline.BinID
	source uint8
}

// stream is what one source's events for one bin lack.
type stream struct {
	missing []span   // SYNs
	waiting []waiter // other events that are ahead of their turn, by number
	// The other events below lostTo are counted as lost. They are still taken if they
	// come in order, as after a long stall.
	lostTo uint32
}

// span is the numbers from from to before to.
type span struct {
	from, to uint32
	since    time.Duration
	lost     bool
}

type waiter struct {
	pipeline.Event
	number uint32
	since  time.Duration
}

type timer struct {
	key
	since time.Duration
}

// New returns the log of a new connection. It goes on from the numbers of the last one, which may be nil.
func New(now time.Duration, sources int, sink Sink, last *Log) *Log {
	l := &Log{sink: sink, sources: max(sources, 1), streams: map[key]*stream{}, now: now, replayEnd: now + replayWindow}
	if l.continues = l.sources == 1; last != nil && last.sources == l.sources {
		l.further, l.continues = last.further, true
	}
	return l
}

// Sources returns the number of sources.
func (l *Log) Sources() int { return l.sources }

// Continues reports whether the log began with the numbers of every source. Only
// the first source's outlast the process.
func (l *Log) Continues() bool { return l.continues }

// before compares two counts, which wrap.
func before(a, b uint32) bool { return int32(a-b) < 0 }

// distance is how far a number of so many bits lies ahead of next, or behind it.
func distance(next, number uint32, bits int) int32 {
	return int32((number-next)<<(32-bits)) >> (32 - bits)
}

func (l *Log) next(k key) *pipeline.BinCount {
	if k.source == 0 {
		next, _ := l.sink.Numbers(k.bin)
		return next
	}
	i := int(k.bin)*(l.sources-1) + int(k.source) - 1
	if i >= len(l.further) {
		l.further = append(l.further, make([]pipeline.BinCount, i+1-len(l.further))...)
	}
	return &l.further[i]
}

// InTurn is the short way for nearly every event. If it returns a number, the
// caller applies the event itself and then adds one to that. Otherwise it calls Add.
func (l *Log) InTurn(next *pipeline.BinCount, e *pipeline.Event) *uint32 {
	number := &next.SYNs
	if e.Kind > pipeline.HeldSYN {
		if number = &next.Others; l.waiting > 0 || e.Kind == pipeline.Handshake {
			return nil
		}
	}
	if e.Source != 0 || (e.Number-*number)<<(32-pipeline.NumberBits) != 0 {
		return nil
	}
	return number
}

// Add takes an event.
func (l *Log) Add(now time.Duration, e *pipeline.Event) {
	l.now = now
	_, known := l.sink.Numbers(e.Bin)
	switch k, isSYN := (key{e.Bin, e.Source}), e.Kind <= pipeline.HeldSYN; {
	case int(e.Source) >= l.sources:
	case known && isSYN:
		l.addSYN(k, e)
	case known:
		l.addOther(k, e)
	case isSYN:
		l.sink.Unnumbered(e)
	}
}

func (l *Log) stream(k key) *stream {
	s := l.streams[k]
	if s == nil {
		s = &stream{lostTo: l.next(k).Others}
		l.streams[k] = s
	}
	return s
}

// tidy drops a stream that lacks nothing.
func (l *Log) tidy(k key) {
	if s := l.streams[k]; s != nil && len(s.missing)+len(s.waiting) == 0 && !before(l.next(k).Others, s.lostTo) {
		delete(l.streams, k)
	}
}

// Behind says whether events are queued for the caller. Time spent behind does not
// count against a missing event, which may be among them.
func (l *Log) Behind(now time.Duration, behind bool) {
	if !behind {
		l.behind = 0
	} else if l.behind == 0 {
		l.behind = now
	}
}

func (l *Log) overdue(since time.Duration) bool {
	heard := l.now
	if l.behind != 0 {
		heard = max(l.behind, l.now-maxBehind)
	}
	return heard >= max(since+LossWindow, l.replayEnd)
}

// Expire gives up the events that are overdue, and closes the fences that it can.
func (l *Log) Expire(now time.Duration) {
	l.now = now
	for ; len(l.timers) > 0 && l.overdue(l.timers[0].since); l.timers = l.timers[1:] {
		k := l.timers[0].key
		s := l.streams[k]
		if s == nil {
			continue
		}
		l.loseSYNs(k, s, func(p span) bool { return l.overdue(p.since) })
		for _, w := range slices.Backward(s.waiting) {
			if l.overdue(w.since) {
				l.skipTo(k, s, w.number)
				break
			}
		}
		l.tidy(k)
	}
	l.closeFences()
}

// Awaits reports whether a SYN's event is still expected, or listed as missing.
func (l *Log) Awaits(e *pipeline.Event) bool {
	k := key{e.Bin, e.Source}
	next := l.next(k).SYNs
	ahead := distance(next, e.Number, pipeline.NumberBits)
	return ahead >= 0 || l.streams[k].spanOf(next+uint32(ahead)) >= 0
}

// Forget drops the overdue SYNs of a bin that has been relearned.
func (l *Log) Forget(bin pipeline.BinID) {
	for source := range uint8(l.sources) {
		k := key{bin, source}
		if s := l.streams[k]; s != nil {
			s.missing = slices.DeleteFunc(s.missing, func(p span) bool { return p.lost })
			l.tidy(k)
		}
	}
	l.reportMissing(bin)
}

// Reset drops all that a bin's streams lack, when its numbers no longer mean anything.
func (l *Log) Reset(bin pipeline.BinID) {
	for source := range uint8(l.sources) {
		if s := l.streams[key{bin, source}]; s != nil {
			l.waiting -= len(s.waiting)
			delete(l.streams, key{bin, source})
		}
	}
}
