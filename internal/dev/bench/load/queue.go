package load

import (
	"math/bits"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// queue is a ring of events. Its positions only grow: freed <= read <= written.
type queue struct {
	ring                 []pipeline.Event // a power of two, at least size
	size                 int
	freed, read, written uint64
	bursts               []burst
}

// burst is the events that were queued together, up to the position end.
type burst struct {
	end uint64
	at  time.Time
}

func newQueue(size int) queue {
	return queue{size: size, ring: make([]pipeline.Event, 1<<bits.Len(uint(size-1)))}
}

func (q *queue) len() int { return int(q.written - q.freed) }

func (q *queue) room(kind pipeline.Kind) int { return kind.QueueRoom(q.size) - q.len() }

func (q *queue) index(position uint64) uint64 { return position & uint64(len(q.ring)-1) }

// report queues an event, which takes its number even if it is dropped.
func (s *Switch) report(kind pipeline.Kind, f flow, count *uint32) {
	if q := &s.queue; q.room(kind) > 0 {
		e := &q.ring[q.index(q.written)]
		e.Sig, e.Bin, e.Number, e.DIP, e.Kind = f.sig, f.bin, *count&(1<<pipeline.NumberBits-1), f.dip, kind
		q.written++
	} else {
		s.stats.Dropped++
	}
	*count++
}

// Events implements pipeline.Plane.
func (s *Switch) Events(buf []pipeline.Event) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := &s.queue
	buf = buf[:min(len(buf), int(q.written-q.read))]
	copy(buf[copy(buf, q.ring[q.index(q.read):]):], q.ring)
	q.read += uint64(len(buf))
	return len(buf)
}

// Free implements pipeline.Plane.
func (s *Switch) Free(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := &s.queue
	q.freed += uint64(n)
	for ; len(q.bursts) > 0 && q.bursts[0].end <= q.freed; q.bursts = q.bursts[1:] {
		s.samples.Delays = append(s.samples.Delays, time.Since(q.bursts[0].at))
	}
}

// Rewind implements pipeline.Plane.
func (s *Switch) Rewind() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue.read = s.queue.freed
}
