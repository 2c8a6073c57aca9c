// Package mover takes bins from one live server to another.
//
//  1. Copy the bins' connections to the MCT, in rounds, until a round is small.
//  2. Hold their SYNs, and set a fence: read how many each bin has numbered.
//  3. Wait for every SYN before the fence, and pin those connections too.
//  4. Once the pins are confirmed, rewrite the bin and lift the hold in one update.
//
// A bin that cannot move yet may be diverted. The package knows nothing of the
// configuration. It is called only between jobs, when every write has its outcome.
package mover

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// A batch takes bins until it has this many, or this many connections.
	batchBins        = 256
	batchConnections = 16384

	maxRounds = 16
	// holdLimit ends a hold before a client would send its SYN again.
	holdLimit = 750 * time.Millisecond
	// stallLimit ends a batch whose pins are not getting written.
	stallLimit = 2 * time.Second
)

// Bins is the mover's view of the bins. What it writes and reads goes into the job being built.
type Bins interface {
	// MayMove reports whether a bin is to go to that server, and all its connections are known.
	MayMove(bin pipeline.BinID, to pipeline.DIPID) bool
	// Unpinned returns how many of a bin's entries lack a confirmed pin.
	Unpinned(bin pipeline.BinID) int
	// Copy pins up to limit of a bin's entries to its present server, from a cursor on.
	Copy(bin pipeline.BinID, from sct.Cursor, limit int) Copied
	// Write writes a bin as Mover.Intent has it.
	Write(bin pipeline.BinID)
	// Held reports whether the target has confirmed a bin's hold.
	Held(bin pipeline.BinID) bool
	Fence(bin pipeline.BinID) Fence
	// Abandoned says that a move has ended without a rewrite.
	Abandoned(bin pipeline.BinID)
}

// Copied is how far a Copy got.
type Copied struct {
	Next    sct.Cursor
	Written int
	Done    bool
	Full    bool // a pin does not fit
}

// Fence tells when the SYNs from before a hold have been applied, or reported lost.
type Fence interface{ SYNsIn() bool }

// Pace is how much a job may do.
type Pace struct {
	Writes     int           // the most pins
	SmallRound int           // so many pins may be left for the hold
	CopyTime   time.Duration // what the rounds may take
}

// Mover has the bins that move together and share their round trips, and the diverted ones.
type Mover struct {
	bins Bins
	// noFence makes it the paper's Algorithm 1 as printed, to show that tests notice.
	noFence bool

	moves       []*move
	byBin       map[pipeline.BinID]*move
	connections int
	round       int

	started, progress time.Duration
	heldAt            time.Duration // zero while copying

	diverts
}

type stage uint8

const (
	copying   stage = iota
	fencing         // held, and waiting for the SYNs before the fence
	finishing       // pinning what the fence brought in
	rewriting
)

type move struct {
	bin    pipeline.BinID
	to     pipeline.DIPID
	stage  stage
	cursor sct.Cursor
	copied bool // this pass over the bin is over
	fence  Fence
	failed bool
}

// New returns a Mover with nothing to do.
func New(bins Bins, noFence bool) *Mover {
	return &Mover{bins: bins, noFence: noFence, byBin: map[pipeline.BinID]*move{}, diverts: diverts{diverted: map[pipeline.BinID]*divert{}}}
}

// Intent is what the mover wants of a bin's row.
type Intent struct {
	Hold    bool
	Moving  bool // nobody else may change its server
	Rewrite bool // it goes to To now
	To      pipeline.DIPID
}

// Intent returns what the mover wants of a bin.
func (t *Mover) Intent(bin pipeline.BinID) Intent {
	i := Intent{Hold: t.diverted[bin] != nil}
	if m := t.byBin[bin]; m != nil {
		i.Moving, i.Rewrite, i.To = true, m.stage == rewriting, m.to
		i.Hold = !i.Rewrite && (i.Hold || m.stage != copying)
	}
	return i
}

// Has reports whether a bin is being moved or diverted.
func (t *Mover) Has(bin pipeline.BinID) bool { return t.byBin[bin] != nil || t.diverted[bin] != nil }

// Idle reports whether there is no batch, so that Start may begin one.
func (t *Mover) Idle() bool { return len(t.byBin) == 0 }

// Holding reports whether the batch holds SYNs.
func (t *Mover) Holding() bool { return !t.Idle() && t.heldAt != 0 }

// Rounds returns how many rounds the batch has taken.
func (t *Mover) Rounds() int { return t.round }

// Start adds a bin to a batch that has not advanced yet, and reports whether more may follow.
func (t *Mover) Start(now time.Duration, bin pipeline.BinID, to pipeline.DIPID) (more bool) {
	if t.Idle() {
		t.moves, t.connections, t.round, t.started, t.progress, t.heldAt = nil, 0, 1, now, now, 0
	}
	m := &move{bin: bin, to: to}
	t.moves, t.byBin[bin] = append(t.moves, m), m
	t.connections += t.bins.Unpinned(bin)
	return len(t.moves) < batchBins && t.connections < batchConnections
}

// Refused says that the target has refused a write for a bin, or for one of its pins.
func (t *Mover) Refused(bin pipeline.BinID) {
	if m := t.byBin[bin]; m != nil {
		m.failed = true
	} else if !t.Diverted(bin) {
		t.stall(bin)
	}
}

// Moved says that the target has confirmed a new server for a bin.
func (t *Mover) Moved(bin pipeline.BinID) {
	delete(t.byBin, bin)
	delete(t.diverted, bin)
}

// Review abandons the moves that cannot go on, or all of them. The caller then writes their bins.
func (t *Mover) Review(now time.Duration, all bool) {
	late := t.heldAt == 0 && now-t.progress > stallLimit || t.heldAt != 0 && now-t.heldAt > holdLimit
	t.moves = slices.DeleteFunc(t.moves, func(m *move) bool {
		if t.byBin[m.bin] == m && (all || late || m.failed || !t.bins.MayMove(m.bin, m.to)) {
			delete(t.byBin, m.bin)
			t.bins.Abandoned(m.bin)
		}
		return t.byBin[m.bin] != m
	})
}

// Advance takes each move a step further. Review must come first.
func (t *Mover) Advance(now time.Duration, pace Pace) {
	if t.Idle() || t.heldAt == 0 && !t.copyRounds(now, pace) {
		return
	}
	for _, m := range t.moves {
		if !m.failed {
			pace.Writes -= t.finish(m, pace.Writes)
		}
	}
}

// copyRounds is the paper's Algorithm 1. A round pins the connections that came
// during the one before. It reports whether the time has come to hold.
func (t *Mover) copyRounds(now time.Duration, pace Pace) bool {
	for first := true; ; first = false {
		written, fresh, over := 0, 0, true
		for _, m := range t.moves {
			before := *m
			if written += t.copy(m, pace.Writes-written); m.cursor != before.cursor || m.copied != before.copied {
				t.progress = now
			}
			over = over && m.copied
			fresh += t.bins.Unpinned(m.bin)
		}
		if written > 0 {
			t.progress = now
		}
		if written > 0 || !over {
			return false
		}
		if t.noFence {
			pace.SmallRound = 0
		}
		if !first || fresh <= pace.SmallRound || t.round == maxRounds || now-t.started >= pace.CopyTime {
			t.heldAt = now
			return true
		}
		t.round++
		for _, m := range t.moves {
			m.copied = false
		}
	}
}

// copy goes on with a pass over a bin, and returns how many pins it wrote.
func (t *Mover) copy(m *move, limit int) int {
	if m.copied = m.copied || t.bins.Unpinned(m.bin) == 0; m.copied || limit <= 0 {
		return 0
	}
	c := t.bins.Copy(m.bin, m.cursor, limit)
	m.cursor, m.copied, m.failed = c.Next, c.Done, m.failed || c.Full
	return c.Written
}

// finish takes a bin from its hold to its rewrite, and returns how many pins it wrote.
func (t *Mover) finish(m *move, limit int) (written int) {
	switch {
	case m.stage == copying && !t.noFence:
		// What is left goes with the hold, and often spares the last pass its round trip.
		m.stage, m.cursor, m.copied = fencing, 0, false
		written = t.copy(m, limit)
		t.bins.Write(m.bin)
		m.fence = t.bins.Fence(m.bin)
		return written
	case m.stage == fencing && !t.bins.Held(m.bin):
		m.failed = true
		return 0
	case m.stage == fencing && !m.fence.SYNsIn():
		return 0
	case m.stage < finishing:
		// Every connection now has its entry. Entries that come after this pass belong to none.
		m.stage, m.cursor, m.copied = finishing, 0, false
	}
	if written = t.copy(m, limit); written == 0 && m.copied && !m.failed {
		m.stage = rewriting
		t.bins.Write(m.bin)
	}
	return written
}
