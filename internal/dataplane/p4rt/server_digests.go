package p4rt

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// A server stops sending while MaxUnacknowledged lists, or maxInFlight digests,
// wait to be acknowledged. The rest stay in the device's queue.
const (
	MaxUnacknowledged = 1024
	maxInFlight       = 1 << 19
	maxListSize       = 4096
)

// DigestQueue holds a device's digests until they are freed. A server calls it
// from one goroutine at a time.
type DigestQueue interface {
	// Digest returns the digest's id, and the number of its fields.
	Digest() (id uint32, fields int)
	// Next appends the fields of up to limit digests that follow those it has
	// returned so far. It does not block.
	Next(values []uint64, limit int) []uint64
	// Free drops the n oldest digests.
	Free(n int)
	// Rewind makes Next start again at the oldest digest.
	Rewind()
}

// digestWindow tracks the lists that the primary has not acknowledged.
type digestWindow struct {
	queue  DigestQueue
	id     uint32
	fields int
	urgent chan struct{}

	mu       sync.Mutex
	owner    *session
	config   *p4v1.DigestEntry_Config // nil while the digest is off
	lastList uint64
	sent     []sentList // in order, up to lastList
	inFlight int
}

type sentList struct {
	size         int
	acknowledged bool
}

func newDigestWindow(queue DigestQueue) *digestWindow {
	w := &digestWindow{queue: queue, urgent: make(chan struct{}, 1)}
	w.id, w.fields = queue.Digest()
	return w
}

// hurry has the queue polled at once.
func (w *digestWindow) hurry() {
	select {
	case w.urgent <- struct{}{}:
	default:
	}
}

// handOver gives a new primary, or nobody, all that the last one left unacknowledged.
func (w *digestWindow) handOver(c *session) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.owner, w.sent, w.inFlight = c, nil, 0
	w.queue.Rewind()
}

func (w *digestWindow) ownedBy(c *session) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.owner == c
}

// timeout is how long the client lets a digest wait for others.
func (w *digestWindow) timeout() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return time.Duration(w.config.GetMaxTimeoutNs())
}

// reset turns the digest off, and calls empty while nothing else uses the queue.
func (w *digestWindow) reset(empty func() error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.config, w.sent, w.inFlight = nil, nil, 0
	w.queue.Rewind()
	return empty()
}

// next fills list with what c may be sent now, and reports whether that filled it.
func (w *digestWindow) next(c *session, list *DigestList) (full bool) {
	list.Values = list.Values[:0]
	w.mu.Lock()
	defer w.mu.Unlock()
	if c != w.owner || w.config == nil || len(w.sent) >= MaxUnacknowledged || w.inFlight >= maxInFlight {
		return false
	}
	limit := maxListSize
	if w.config.MaxListSize > 0 {
		limit = min(limit, int(w.config.MaxListSize))
	}
	list.Values = w.queue.Next(list.Values, limit)
	size := len(list.Values) / w.fields
	if size == 0 {
		return false
	}
	w.lastList++
	w.sent = append(w.sent, sentList{size: size})
	w.inFlight += size
	list.DigestID, list.ListID, list.Fields = w.id, w.lastList, w.fields
	return size == limit
}

// acknowledge frees a list once those before it are acknowledged too.
func (w *digestWindow) acknowledge(c *session, ack *p4v1.DigestListAck) {
	w.mu.Lock()
	defer w.mu.Unlock()
	age := w.lastList - ack.ListId
	if c != w.owner || ack.DigestId != w.id || age >= uint64(len(w.sent)) {
		return
	}
	if len(w.sent) >= MaxUnacknowledged || w.inFlight >= maxInFlight {
		defer w.hurry()
	}
	w.sent[len(w.sent)-1-int(age)].acknowledged = true
	lists, digests := 0, 0
	for ; lists < len(w.sent) && w.sent[lists].acknowledged; lists++ {
		digests += w.sent[lists].size
	}
	if lists > 0 {
		w.sent = slices.Delete(w.sent, 0, lists)
		w.inFlight -= digests
		w.queue.Free(digests)
	}
}

func (w *digestWindow) configure(u *p4v1.Update) error {
	entry := u.Entity.GetDigestEntry()
	config := entry.GetConfig()
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case entry.DigestId != w.id:
		return status.Errorf(codes.NotFound, "%d is not a digest's id", entry.DigestId)
	case u.Type < p4v1.Update_INSERT || u.Type > p4v1.Update_DELETE:
		return status.Errorf(codes.InvalidArgument, "%v is not a type of update", u.Type)
	case u.Type == p4v1.Update_INSERT && w.config != nil:
		return status.Error(codes.AlreadyExists, "the digest is on already")
	case u.Type != p4v1.Update_INSERT && w.config == nil:
		return status.Error(codes.NotFound, "the digest is off")
	case u.Type == p4v1.Update_DELETE:
		w.config = nil
	case config == nil || config.MaxListSize < 0 || config.MaxTimeoutNs < 0 || config.AckTimeoutNs < 0:
		return status.Error(codes.InvalidArgument, "a digest needs a config with no negative value")
	default:
		w.config = config
		w.hurry()
	}
	return nil
}

func (w *digestWindow) read(filter *p4v1.DigestEntry, emit func(*p4v1.Entity) error) error {
	w.mu.Lock()
	config := w.config
	w.mu.Unlock()
	switch {
	case filter.DigestId != 0 && filter.DigestId != w.id:
		return status.Errorf(codes.NotFound, "%d is not a digest's id", filter.DigestId)
	case config != nil:
		return emit(&p4v1.Entity{Entity: &p4v1.Entity_DigestEntry{DigestEntry: &p4v1.DigestEntry{DigestId: w.id, Config: config}}})
	case filter.DigestId != 0:
		return status.Error(codes.NotFound, "the digest is off")
	}
	return nil
}
