// Package tracker is a connection's life: what each event, and the passing of
// time, does to its entry. All of it is pure functions of one word. It knows
// nothing of servers or pins, or of where events come from.
//
// Keeping an entry too long costs a test for silence. Dropping it too soon breaks
// a connection at the next move. So wherever events could mean two things, the
// entry stays open, and only silence ends it.
package tracker

import "github.com/prism-lb/prism/internal/core/tick"

// State is where a connection stands in its life.
type State uint8

// The states. Zero is no entry.
const (
	HalfOpen   State = iota + 1 // a SYN was seen, and no SYN-ACK
	Active                      // open in both directions
	HalfClosed                  // one side has sent its FIN
	OnlyFIN                     // a FIN was seen, and no handshake
	UnderTest                   // a suspect: dead, unless it shows a packet in time
	Closing                     // ended, and lingering

	// NumStates is the length of an array indexed by State.
	NumStates = int(Closing) + 1
)

func (s State) String() string {
	return [NumStates]string{"none", "half_open", "active", "half_closed", "only_fin", "under_test", "closing"}[s]
}

// Entry is a connection's state, flags and time stamp, or zero for none. Its
// layout is part of the stored format.
type Entry uint32

const (
	stateMask Entry = 1<<3 - 1
	clientFIN Entry = 1 << 3
	serverFIN Entry = 1 << 4
	// repeated says that more than one SYN was seen. The port may have been reused,
	// with the new SYN ahead of the earlier connection's last events.
	repeated Entry = 1 << 5
	// reset says that a RST was seen, which may have been stale.
	reset Entry = 1 << 6
	// InMCT is the caller's own flag. The functions here carry it along.
	InMCT Entry = 1 << 7
	// tested says that the stamp is that of a test for silence, and not of an event.
	tested Entry = 1 << 8
	// shared says that another IPv6 client may have the same signature.
	shared Entry = 1 << 9
	// noSYN says that the entry was opened ahead of its SYN's event.
	noSYN Entry = 1 << 10

	bothFINs = clientFIN | serverFIN

	// The stamp wraps after 72 hours, which can only make an entry look younger.
	stampShift = 11
	maxAge     = 1<<(32-stampShift) - 1
)

// New returns an entry with no history.
func New(s State, now tick.Tick) Entry { return Entry(s).at(now) }

// State returns the entry's state.
func (e Entry) State() State { return State(e & stateMask) }

// Is reports whether any of the flags is set.
func (e Entry) Is(flags Entry) bool { return e&flags != 0 }

// Age is the time since the entry opened, got a FIN or RST, or began or passed a test.
func (e Entry) Age(now tick.Tick) tick.Tick { return (now - tick.Tick(e>>stampShift)) & maxAge }

// Stamp is the time from which Age counts.
func (e Entry) Stamp(now tick.Tick) tick.Tick { return now - e.Age(now) }

// IsOpen reports whether the connection is established, and not under test.
func (e Entry) IsOpen() bool { return e.State() == Active || e.State() == HalfClosed }

// AwaitsSYN reports whether the entry has just been opened, and its SYN's event may still come.
func (e Entry) AwaitsSYN(now tick.Tick) bool { return e.Is(noSYN) && e.Age(now) <= reorderWindow }

// Ending reports whether a FIN or a RST has been seen.
func (e Entry) Ending() bool { return e.Is(bothFINs|reset) || e.State() == Closing }

// WasReset reports whether the entry is closing because of a RST.
func (e Entry) WasReset() bool { return e.State() == Closing && e.Is(reset) }

func (e Entry) in(s State) Entry       { return e&^stateMask | Entry(s) }
func (e Entry) at(now tick.Tick) Entry { return e&(1<<stampShift-1) | Entry(now)<<stampShift }
func (e Entry) finished() bool         { return e&bothFINs == bothFINs }

// fresh returns the entry of a new connection that takes over the signature.
func (e Entry) fresh(s State, now tick.Tick) Entry { return e&InMCT | New(s, now) }

// open puts an entry in the open state that its FINs call for.
func (e Entry) open() Entry {
	if e.Is(bothFINs) {
		return e.in(HalfClosed)
	}
	return e.in(Active)
}
