package core

import (
	"unsafe"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// note is what is known of a bin. It lives in the table, beside what a lookup
// reads anyway, and outlasts the process: its layout is part of the stored format.
type note struct {
	syns, others uint32 // the numbers that the next events should have
	// dip is the bin's server as the target has confirmed it. next differs only
	// while a write is in flight, and is where that write sends the bin.
	dip, next pipeline.DIPID
	vip       pipeline.VIPID
	flags     binFlags

	due      tick // no entry needs the sweep before this
	verified tick // every event before this was seen, or is counted as lost
	lastLoss tick // when an event other than a SYN was last counted as lost
	pruned   tick // when a connection that may yet get a SYN-ACK was last left without an entry
}

type binFlags uint16

const (
	// These outlast the process.
	binCounted binFlags = 1 << iota // syns and others follow the target's counts
	binGap                          // SYN numbers are missing; its watch lists them
	binBlind                        // it may have unknown connections that no number stands for
	binExposed                      // on a VIP's first bin: the VIP may have carried traffic

	// These mirror the target's entry.
	binInstalled
	binHold
	binRelearn

	binMoving   // in the batch
	binQueued   // in its VIP's queue of writes
	binWriting  // in the job's writes
	binAsked    // in the queue of counts to read
	binCredited // its watch has credits
	binListing  // its watch lists every overtaker
	binSwamped  // it has lost events that its watch does not know of yet

	binIncomplete = binGap | binBlind
	binLasting    = binCounted | binIncomplete | binExposed
)

// A note fills the table's eight words exactly.
var _ [32]byte = [unsafe.Sizeof(note{})]byte{}

func (b *Balancer) note(bin pipeline.BinID) *note {
	return (*note)(unsafe.Pointer(b.table.Note(uint32(bin))))
}

func (n *note) is(f binFlags) bool { return n.flags&f != 0 }

func (n *note) set(f binFlags, on bool) {
	if on {
		n.flags |= f
	} else {
		n.flags &^= f
	}
}

// remind has the sweep look at the bin by t.
func (n *note) remind(t tick) {
	if t < n.due {
		n.due = t
	}
}
