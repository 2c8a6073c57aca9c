package xdp

import (
	"sync"
	"sync/atomic"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A record is the kernel's header and the event's two fields.
const (
	recordWords = 3
	recordBytes = 8 * recordWords
	recordBusy  = 1 << 31 // in the header, until the program has filled the record in
)

// ring reads the BPF ring buffer of events. Reading and freeing are apart, which
// no library's reader allows: what is read but not freed stays in the kernel, for
// the next process if this one dies.
type ring struct {
	freed, written *uint64 // the kernel's positions, in bytes
	words          []uint64

	mu   sync.Mutex
	next uint64
}

// Events implements pipeline.Plane.
func (r *ring) Events(buf []pipeline.Event) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	mask := uint64(len(r.words) - 1)
	n := 0
	for written := atomic.LoadUint64(r.written); n < len(buf) && r.next < written; n++ {
		at := r.next / 8
		if atomic.LoadUint64(&r.words[at&mask])&recordBusy != 0 {
			break
		}
		buf[n].Unpack(r.words[(at+1)&mask], r.words[(at+2)&mask])
		r.next += recordBytes
	}
	return n
}

// Free implements pipeline.Plane.
func (r *ring) Free(n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	atomic.StoreUint64(r.freed, min(atomic.LoadUint64(r.freed)+uint64(n)*recordBytes, r.next))
}

// Rewind implements pipeline.Plane.
func (r *ring) Rewind() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.next = atomic.LoadUint64(r.freed)
}

// discard drops every event that is queued.
func (r *ring) discard() {
	buf := make([]pipeline.Event, 1024)
	for more := true; more; r.Free(len(r.words)) {
		more = r.Events(buf) == len(buf)
	}
}
