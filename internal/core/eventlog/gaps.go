package eventlog

import (
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

func (l *Log) addSYN(k key, e *pipeline.Event) {
	next := l.next(k)
	ahead := distance(next.SYNs, e.Number, pipeline.NumberBits)
	number := next.SYNs + uint32(ahead)
	if ahead >= 0 {
		if ahead > 0 {
			l.missSYNs(k, span{from: next.SYNs, to: number, since: l.now})
		}
		l.sink.Apply(e)
		next.SYNs = number + 1
		return
	}

	s := l.streams[k]
	i := s.spanOf(number)
	if i < 0 {
		l.sink.Unnumbered(e)
		return
	}
	l.sink.Apply(e)
	low, high := s.missing[i], s.missing[i]
	if low.lost {
		l.sink.LostOthers(k.bin, 0) // what was lost meanwhile may have been its connection's
	}
	low.to, high.from = number, number+1
	s.missing = slices.Replace(s.missing, i, i+1, slices.DeleteFunc([]span{low, high}, func(p span) bool { return p.from == p.to })...)
	if len(s.missing) > maxSpans {
		l.unlist(k, s.missing[0])
		s.missing = s.missing[1:]
	}
	l.reportMissing(k.bin)
	l.tidy(k)
}

func (s *stream) spanOf(number uint32) int {
	if s == nil {
		return -1
	}
	return slices.IndexFunc(s.missing, func(p span) bool { return number-p.from < p.to-p.from })
}

func (l *Log) missSYNs(k key, p span) {
	if len(l.timers) >= maxTimers {
		l.unlist(k, p)
		return
	}
	s := l.stream(k)
	if len(s.missing) >= maxSpans {
		l.unlist(k, p)
		return
	}
	s.missing = append(s.missing, p)
	l.timers = append(l.timers, timer{k, l.now})
	l.sink.Missing(k.bin, true)
}

// unlist gives SYNs up for good.
func (l *Log) unlist(k key, p span) {
	if p.lost {
		p.from = p.to // they have been counted
	}
	l.sink.LostSYNs(k.bin, p.to-p.from, false)
}

func (l *Log) loseSYNs(k key, s *stream, due func(span) bool) {
	for i := range s.missing {
		if p := &s.missing[i]; !p.lost && due(*p) {
			p.lost = true
			l.sink.LostSYNs(k.bin, p.to-p.from, true)
		}
	}
}

func (l *Log) reportMissing(bin pipeline.BinID) {
	missing := false
	for source := range uint8(l.sources) {
		s := l.streams[key{bin, source}]
		missing = missing || s != nil && len(s.missing) > 0
	}
	l.sink.Missing(bin, missing)
}

func (l *Log) addOther(k key, e *pipeline.Event) {
	next := l.next(k)
	ahead := distance(next.Others, e.Number, pipeline.NumberBits)
	if e.Kind == pipeline.Handshake {
		// Its number is too short to tell an old event from one far ahead.
		own, _ := e.HandshakeNumbers()
		if ahead = distance(next.Others, own, pipeline.HandshakeBits); ahead > maxAhead || ahead > 0 && l.now < l.replayEnd {
			return
		}
	}
	if ahead < 0 {
		return // a repeat, or one that has been given up
	}
	number, s := next.Others+uint32(ahead), l.streams[k]
	if ahead > 0 && ahead <= maxAhead && l.waiting < maxWaiting && len(l.timers) < maxTimers {
		s = l.stream(k)
		if i, found := slices.BinarySearchFunc(s.waiting, number, func(w waiter, n uint32) int { return int(int32(w.number - n)) }); !found {
			s.waiting = slices.Insert(s.waiting, i, waiter{*e, number, l.now})
			l.waiting++
			l.timers = append(l.timers, timer{k, l.now})
		}
		return
	}
	if l.skipTo(k, s, number); next.Others == number {
		l.sink.Apply(e)
		next.Others++
	}
	if s != nil {
		l.skipTo(k, s, next.Others)
		l.tidy(k)
	}
}

// skipTo gives up the other events that are missing below number, and applies
// those that then need wait no longer. s may be nil.
func (l *Log) skipTo(k key, s *stream, number uint32) {
	next := l.next(k)
	for s != nil && len(s.waiting) > 0 {
		w := s.waiting[0]
		if w.number != next.Others && before(number, w.number) {
			break
		}
		l.loseOthers(k, s, w.number)
		s.waiting, next.Others = s.waiting[1:], w.number
		l.waiting--
		l.sink.Apply(&w.Event)
		next.Others++
	}
	if before(next.Others, number) {
		l.loseOthers(k, s, number)
		next.Others = number
	}
}

// loseOthers reports the other events from the next to before number as lost.
func (l *Log) loseOthers(k key, s *stream, number uint32) {
	from := l.next(k).Others
	if !before(from, number) {
		return
	}
	if s != nil && before(from, s.lostTo) {
		from = s.lostTo
	}
	if !before(from, number) {
		l.sink.LostOthers(k.bin, 0)
		return
	}
	l.sink.LostOthers(k.bin, number-from)
	// SYNs may have been lost with them, and no later one need come to show it.
	l.request(k.bin, wanted|afterLoss)
}
