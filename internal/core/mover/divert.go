package mover

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A diverted bin keeps its old server, so that unknown connections go on. It stays
// held, and its owner pins each new connection to the new server. That costs a pin
// and a trip to the agent for each, so it has a budget of both.
const (
	// MaxDivertRate is the budget in SYNs a second, and the largest burst.
	MaxDivertRate = 20_000
	// keepFree is the part of the MCT that diverting leaves for moves: one in so many entries.
	keepFree = 4
	// After a budget has run out, no more bins are diverted for divertPause. Then as many
	// are as the measured rate of SYNs leaves room for.
	divertPause = 2 * time.Second
	// After a stall the pause ends once the agent and the target have kept up for stallPause.
	stallPause = 250 * time.Millisecond
)

// Shortage is a budget that keeps bins from being diverted.
type Shortage uint8

// The budgets.
const (
	NoShortage Shortage = iota
	PinBudget
	SYNBudget
	Stalled // SYNs have waited too long, for the agent or the target
)

type diverts struct {
	diverted map[pipeline.BinID]*divert
	order    []*divert // oldest first; may hold ended ones
	opening  []*divert // those whose fence has not closed

	reserved int           // the pins that the known connections of diverted bins will need
	spent    time.Duration // the SYN budget is full again at this time
	shortage Shortage
	exceeded bool

	ceiling int // the most bins, while limited is set
	limited bool
	syns    int // since raiseAt was set
	raiseAt time.Duration
}

type divert struct {
	bin           pipeline.BinID
	fence         Fence
	open, stalled bool
}

// Divert starts to divert a bin, unless a budget forbids it. room is the number of
// pins that still fit, in an MCT of the given capacity.
func (t *Mover) Divert(bin pipeline.BinID, room, capacity int) Shortage {
	need := t.bins.Unpinned(bin)
	switch {
	case t.diverted[bin] != nil:
		return NoShortage
	case t.limited && len(t.diverted) >= t.ceiling:
		return t.shortage
	case room-t.reserved-need <= capacity/keepFree+capacity/16:
		return PinBudget
	}
	d := &divert{bin: bin}
	t.diverted[bin], t.order, t.opening = d, append(t.order, d), append(t.opening, d)
	t.reserved += need
	return NoShortage
}

// OpenDiverts holds and fences up to limit of the bins that are to be diverted.
func (t *Mover) OpenDiverts(limit int) {
	t.opening = slices.DeleteFunc(t.opening, func(d *divert) bool {
		switch {
		case t.diverted[d.bin] != d:
			return true
		case d.fence != nil && t.bins.Held(d.bin):
			d.open = d.fence.SYNsIn()
		case limit > 0:
			limit--
			t.bins.Write(d.bin)
			d.fence = t.bins.Fence(d.bin)
		default:
			d.fence = nil
		}
		return d.open
	})
}

// Diverted reports whether a bin's new connections go to its new server.
func (t *Mover) Diverted(bin pipeline.BinID) bool { d := t.diverted[bin]; return d != nil && d.open }

// MayPinSYNs reports whether a bin's held SYNs may be pinned in this job. Its hold
// then outlasts the job, so that no connection can start behind a pin's back.
func (t *Mover) MayPinSYNs(bin pipeline.BinID) bool {
	m := t.byBin[bin]
	return t.Diverted(bin) && (m == nil || m.stage == copying)
}

// SpendOnSYN takes a pin and a SYN from the budgets, and reports whether there was a pin.
func (t *Mover) SpendOnSYN(now time.Duration, room, capacity int) bool {
	if room-t.reserved <= capacity/keepFree {
		t.shortage, t.exceeded = PinBudget, true
		return false
	}
	t.syns++
	if t.spent = max(t.spent, now) + time.Second/MaxDivertRate; !t.exceeded && t.spent > now+time.Second {
		t.shortage, t.exceeded = SYNBudget, true
	}
	return true
}

// Waited says for how long a SYN has been held. A divert is given up before a client
// would send its SYN again, since the old server is better than none.
func (t *Mover) Waited(bin pipeline.BinID, d time.Duration) {
	if d > holdLimit {
		t.stall(bin)
	}
}

func (t *Mover) stall(bin pipeline.BinID) {
	if d := t.diverted[bin]; d != nil {
		if d.stalled = true; !t.exceeded {
			t.shortage, t.exceeded = Stalled, true
		}
	}
}

// Pinned says that so many known connections of diverted bins have been given their pins.
func (t *Mover) Pinned(n int) { t.reserved = max(t.reserved-n, 0) }

// OverBudget reports whether ReviewDiverts has bins to give up.
func (t *Mover) OverBudget() bool { return t.exceeded }

// ReviewDiverts ends the diverts that are not wanted or have stalled, and those beyond
// the budgets: all if the pins have run out, and the newer half if the SYNs have. It
// passes each bin to ended, which is to write it, and returns how many are left.
// strained says that the agent is behind, or that the target refuses writes.
func (t *Mover) ReviewDiverts(now time.Duration, strained bool, wanted func(pipeline.BinID) bool, ended func(pipeline.BinID)) int {
	keep := len(t.diverted)
	if t.exceeded && t.shortage == PinBudget {
		keep = 0
	} else if t.exceeded && t.shortage == SYNBudget {
		keep, t.spent = keep/2, now+time.Second*3/4
	}
	t.reserved = 0
	t.order = slices.DeleteFunc(t.order, func(d *divert) bool {
		if t.diverted[d.bin] != d {
			return true
		}
		if keep--; keep < 0 || d.stalled || !wanted(d.bin) {
			delete(t.diverted, d.bin)
			ended(d.bin)
			return true
		}
		t.reserved += t.bins.Unpinned(d.bin)
		return false
	})

	switch bins := len(t.diverted); {
	case t.exceeded:
		t.exceeded, t.limited, t.ceiling = false, true, bins
		if t.syns, t.raiseAt = 0, now+divertPause; t.shortage == Stalled {
			t.raiseAt = now + stallPause
		}
	case t.shortage == Stalled && strained:
		t.raiseAt = now + stallPause
	case t.shortage == Stalled:
		t.limited = t.limited && now < t.raiseAt
	case t.limited && now >= t.raiseAt:
		const room = MaxDivertRate * int(divertPause/time.Second) * 3 / 4
		t.ceiling = max(bins, max(bins, 1)*room/max(t.syns, 1))
		t.limited, t.syns, t.raiseAt = t.ceiling < pipeline.MaxBins && t.syns > 0, 0, now+divertPause
	}
	return len(t.diverted)
}

// Refence makes every divert wait for a new fence, after SYNs have passed the holds.
func (t *Mover) Refence() {
	t.opening = append(t.opening[:0], t.order...)
	for _, d := range t.opening {
		d.fence, d.open, d.stalled = nil, false, false
	}
	t.exceeded = t.exceeded && t.shortage != Stalled
}
