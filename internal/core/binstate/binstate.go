// Package binstate is what the core knows of a bin. It lives in the connection
// table, in the cache line that a lookup reads anyway, and outlasts the process:
// its layout and its lasting flags are part of the stored format.
package binstate

import (
	"unsafe"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Bin is one bin's state.
type Bin struct {
	// Numbers are those that the first source's next events should have.
	Numbers pipeline.BinCount
	// Owner is the bin's server as the target has confirmed it. Next differs only
	// while a write is in flight, and is where that write sends the bin.
	Owner, Next pipeline.DIPID
	VIP         pipeline.VIPID
	Flags       Flags

	SweepAt     tick.Tick // no entry needs the sweep before this
	Verified    tick.Tick // every event before this has been applied, or counted as lost
	LastLoss    tick.Tick // an entry stamped at this time or later has lost none of its events, but for a SYN
	UntrackedAt tick.Tick // when a connection was last missed
}

// Flags are a bin's yes-or-no facts.
type Flags uint16

// The flags.
const (
	Counted Flags = 1 << iota // Numbers follow the target's counts
	Missing                   // a SYN's event is missing, and may still come
	Missed                    // a connection was missed, and no event can make up for it
	Exposed                   // on a VIP's first bin: the VIP may have carried traffic

	Installed // the target has the bin
	Held      // with its hold set
	Listening // and reports its ordinary packets

	Queued   // it waits to be written
	Writing  // it is in the job
	Overdue  // a Missing event is counted as lost
	Blocked  // it has to move, and could not at once
	Suspects // its last sweep left entries that wait for a test

	// Unwatched says that an entry was dropped without a test for silence, for
	// lack of room. The bin is listened to for a moment before it moves.
	Unwatched Flags = 1 << 14

	// Untracked says that the bin may carry connections that have no entry.
	Untracked = Missed | Overdue
	// Lasting are the flags that a later process may trust.
	Lasting = Counted | Missing | Missed | Exposed | Unwatched
)

// A Bin fills the table's eight words exactly.
var _ [32]byte = [unsafe.Sizeof(Bin{})]byte{}

// In returns a bin's state in a table.
func In(table *sct.Table, id pipeline.BinID) *Bin {
	return (*Bin)(unsafe.Pointer(table.Note(uint32(id))))
}

// Is reports whether any of the flags is set.
func (n *Bin) Is(f Flags) bool { return n.Flags&f != 0 }

// Set sets or clears flags.
func (n *Bin) Set(f Flags, on bool) {
	if on {
		n.Flags |= f
	} else {
		n.Flags &^= f
	}
}

// SweepBy has the sweep look at the bin by t.
func (n *Bin) SweepBy(t tick.Tick) {
	if t < n.SweepAt {
		n.SweepAt = t
	}
}

// Entry returns the bin's row as the target has it.
func (n *Bin) Entry(id pipeline.BinID) pipeline.Bin {
	return pipeline.Bin{ID: id, DIP: n.Owner, Hold: n.Is(Held), Relearn: n.Is(Listening)}
}
