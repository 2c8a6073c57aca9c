package pipeline

import "errors"

// Why a write fails. A Plane wraps these, and the driver returns them for the
// matching P4Runtime codes.
var (
	ErrExists    = errors.New("entry exists")
	ErrNotFound  = errors.New("no such entry")
	ErrTableFull = errors.New("table is full")
	ErrInvalid   = errors.New("invalid entry")
	ErrLapsed    = errors.New("the agent's lease has lapsed")
)

// Traffic is a packet and byte counter.
type Traffic struct {
	Packets, Bytes uint64
}

// Counters is what a target has counted. Ids that have seen nothing may be left out.
type Counters struct {
	VIPs    map[VIPID]Traffic
	DIPs    map[DIPID]Traffic
	Reasons map[string]uint64 // packets, by the name of each Reason
}

// NewCounters returns Counters that are empty, and ready to be filled.
func NewCounters() Counters {
	return Counters{VIPs: map[VIPID]Traffic{}, DIPs: map[DIPID]Traffic{}, Reasons: map[string]uint64{}}
}

// Plane is a data plane that runs the program: XDP, or the Go model. It is
// safe for concurrent use.
type Plane interface {
	// Write returns once the updates are in force: nil if all are, or else an
	// error or nil for each.
	Write(updates []Update) []error
	Snapshot() (Snapshot, error)
	// Clear empties every table and counter, and drops queued events and the cookie.
	Clear() error
	// Cookie is the pipeline's cookie, kept for as long as the tables are.
	// Before the first SetCookie there is none.
	Cookie() (cookie uint64, ok bool)
	SetCookie(cookie uint64) error

	// Lookup returns the installed entry that has the key of the one given.
	Lookup(key Entry) (Entry, error)
	// BinCounts returns a count for each source of the first bin, then of the second, and so on.
	BinCounts(bins []BinID) ([]BinCount, error)
	// PinHits returns each pin's packet count, or zero for one that is not installed.
	PinHits(sigs []Signature) ([]uint64, error)
	Counters() (Counters, error)

	// Events fills buf with the events after those it has returned so far, and
	// does not block. They stay queued, even beyond this process, until freed.
	Events(buf []Event) int
	// Free drops the n oldest events, which Events must have returned.
	Free(n int)
	// Rewind makes Events start again at the oldest event that is not freed.
	Rewind()
	// Punts takes the SYNs that wait for the agent, and does not block.
	Punts() []Punt
	// Wake receives when a punt is waiting. Events are polled.
	Wake() <-chan struct{}
	Release(p Punt) error
}
