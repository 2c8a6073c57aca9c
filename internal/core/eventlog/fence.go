package eventlog

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// maxShortfall keeps a stream's next number within reach of an event's short one.
const maxShortfall = 1 << (pipeline.NumberBits - 2)

// Fence is a reading of a bin's counts, taken after its job's writes. It shows
// which events were on their way then, including those that no later one reveals.
type Fence struct {
	log    *Log
	bin    pipeline.BinID
	counts []pipeline.BinCount // by source; until the reading, the next numbers when it was asked for
	flags  auditFlags

	asked, read time.Duration
	closed      bool
}

// audits has the fences that are under way, and the bins that are to get one when there is time.
type audits struct {
	flags   []auditFlags // by bin
	queue   []pipeline.BinID
	inJob   []*Fence // beside the job's Counts
	byBin   map[pipeline.BinID]*Fence
	pending []*Fence // read and not closed, oldest first
}

type auditFlags uint8

const (
	wanted    auditFlags = 1 << iota
	afterLoss            // and other events have been lost
	underWay             // one has been asked for and has not closed
)

// Audit has a bin's counts read when there is time, which ends in Sink.Verified,
// or in Sink.Restarted if its numbers are not known.
func (l *Log) Audit(bin pipeline.BinID) { l.request(bin, wanted) }

func (l *Log) request(bin pipeline.BinID, flags auditFlags) {
	if missing := int(bin) + 1 - len(l.flags); missing > 0 {
		l.flags = append(l.flags, make([]auditFlags, missing)...)
	}
	if l.flags[bin] == 0 {
		l.queue = append(l.queue, bin)
	}
	l.flags[bin] |= flags
}

// ReadAudits adds up to limit of the audits that wait to a job.
func (l *Log) ReadAudits(now time.Duration, j *job.Job, limit int) {
	n := min(limit, len(l.queue))
	for _, bin := range l.queue[:n] {
		l.Fence(now, j, bin).flags = l.flags[bin]
		l.flags[bin] = underWay
	}
	if l.queue = l.queue[n:]; len(l.queue) == 0 && n > 0 {
		l.queue = nil
	}
}

// Fence adds a reading of a bin's counts to a job.
func (l *Log) Fence(now time.Duration, j *job.Job, bin pipeline.BinID) *Fence {
	if f := l.byBin[bin]; f != nil {
		return f
	}
	f := &Fence{log: l, bin: bin, counts: make([]pipeline.BinCount, l.sources), asked: now}
	for source := range f.counts {
		f.counts[source] = *l.next(key{bin, uint8(source)})
	}
	if l.byBin == nil {
		l.byBin = map[pipeline.BinID]*Fence{}
	}
	l.byBin[bin], l.inJob, j.Counts = f, append(l.inJob, f), append(j.Counts, bin)
	return f
}

// Counted takes the readings of a job.
func (l *Log) Counted(now time.Duration, counts []pipeline.BinCount) {
	l.now = now
	for i, f := range l.inJob {
		read := counts[i*l.sources:][:l.sources]
		_, known := l.sink.Numbers(f.bin)
		for source, expected := range f.counts {
			// A count that goes back means that the target has started again, without our seeing it empty.
			known = known && !before(read[source].SYNs, expected.SYNs) && !before(read[source].Others, expected.Others)
		}
		copy(f.counts, read)
		if f.read = now; !known {
			l.Reset(f.bin)
			for source, count := range read {
				*l.next(key{f.bin, uint8(source)}) = count
			}
			l.sink.Restarted(f.bin)
		}
		if f.AllIn() {
			l.close(f)
		} else {
			l.pending = append(l.pending, f)
		}
		delete(l.byBin, f.bin)
	}
	clear(l.inJob)
	l.inJob = l.inJob[:0]
}

// SYNsIn reports whether every SYN from before the reading has been applied or reported lost.
func (f *Fence) SYNsIn() bool {
	return f.all(func(next, count pipeline.BinCount, s *stream) bool {
		awaited := func(p span) bool { return !p.lost && before(p.from, count.SYNs) }
		return !before(next.SYNs, count.SYNs) && (s == nil || !slices.ContainsFunc(s.missing, awaited))
	})
}

// AllIn is SYNsIn for every kind of event.
func (f *Fence) AllIn() bool {
	return f.SYNsIn() && f.all(func(next, count pipeline.BinCount, s *stream) bool {
		return !before(next.Others, count.Others) || s != nil && !before(s.lostTo, count.Others)
	})
}

func (f *Fence) all(in func(next, count pipeline.BinCount, s *stream) bool) bool {
	if f.closed || f.read == 0 {
		return f.closed
	}
	for source, count := range f.counts {
		if k := (key{f.bin, uint8(source)}); !in(*f.log.next(k), count, f.log.streams[k]) {
			return false
		}
	}
	return true
}

func (l *Log) closeFences() {
	for ; len(l.pending) > 0 && (l.pending[0].AllIn() || l.overdue(l.pending[0].read)); l.pending = l.pending[1:] {
		l.close(l.pending[0])
	}
}

// close gives up whatever a fence still waits for.
func (l *Log) close(f *Fence) {
	f.closed = true
	if _, known := l.sink.Numbers(f.bin); known {
		for source, count := range f.counts {
			l.giveUp(key{f.bin, uint8(source)}, count)
		}
		if f.flags&afterLoss != 0 {
			// The SYNs of the connections that lost events may have come only since.
			l.sink.LostOthers(f.bin, 0)
		}
		l.sink.Verified(f.bin, f.asked)
	}
	if f.flags != 0 {
		if l.flags[f.bin] &^= underWay; l.flags[f.bin] != 0 {
			l.queue = append(l.queue, f.bin)
		}
	}
}

func (l *Log) giveUp(k key, count pipeline.BinCount) {
	next := l.next(k)
	if before(next.SYNs, count.SYNs) {
		l.missSYNs(k, span{from: next.SYNs, to: count.SYNs})
		next.SYNs = count.SYNs
	}
	if l.streams[k] == nil && !before(next.Others, count.Others) {
		return
	}
	s := l.stream(k)
	l.loseSYNs(k, s, func(p span) bool { return before(p.from, count.SYNs) })
	if len(s.waiting) > 0 || int32(count.Others-next.Others) > maxShortfall {
		l.skipTo(k, s, count.Others)
	}
	if l.loseOthers(k, s, count.Others); before(s.lostTo, count.Others) {
		s.lostTo = count.Others
	}
	l.tidy(k)
}
