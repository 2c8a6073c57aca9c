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
	// After a budget has run out, no bin is diverted anew for divertPause.
	divertPause = 2 * time.Second
)

// Shortage is a budget that keeps bins from being diverted.
type Shortage uint8

// The budgets.
const (
	NoShortage Shortage = iota
	PinBudget
	SYNBudget
)

type diverts struct {
	diverted map[pipeline.BinID]*divert
	order    []*divert // oldest first; may hold ended ones
	opening  []*divert // those whose fence has not closed

	reserved int           // the pins that the known connections of diverted bins will need
	spent    time.Duration // the SYN budget is full again at this time
	shortage Shortage
	exceeded bool
	resumeAt time.Duration
}

type divert struct {
	bin   pipeline.BinID
	fence Fence
	open  bool
}

// Divert starts to divert a bin, unless a budget forbids it. room is the number of
// pins that still fit, in an MCT of the given capacity.
func (t *Mover) Divert(now time.Duration, bin pipeline.BinID, room, capacity int) Shortage {
	need := t.bins.Unpinned(bin)
	switch {
	case t.diverted[bin] != nil:
		return NoShortage
	case now < t.resumeAt:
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

// SpendOnSYN takes a pin and a SYN from the budgets, and reports whether there was a
// pin. backlog says that SYNs are piling up, because the target cannot keep up.
func (t *Mover) SpendOnSYN(now time.Duration, backlog bool, room, capacity int) bool {
	if room-t.reserved <= capacity/keepFree {
		t.shortage, t.exceeded = PinBudget, true
		return false
	}
	t.spent = max(t.spent, now) + time.Second/MaxDivertRate
	if !t.exceeded && (t.spent > now+time.Second || backlog && now >= t.resumeAt) {
		t.shortage, t.exceeded = SYNBudget, true
	}
	return true
}

// Pinned says that so many known connections of diverted bins have been given their pins.
func (t *Mover) Pinned(n int) { t.reserved = max(t.reserved-n, 0) }

// OverBudget reports whether ReviewDiverts has bins to give up.
func (t *Mover) OverBudget() bool { return t.exceeded }

// ReviewDiverts ends the diverts that are not wanted, and those beyond the budgets:
// all if the pins have run out, and the newer half if the SYNs have. It passes each
// bin to ended, which is to write it.
func (t *Mover) ReviewDiverts(now time.Duration, wanted func(pipeline.BinID) bool, ended func(pipeline.BinID)) {
	keep := len(t.diverted)
	if t.exceeded {
		if keep /= 2; t.shortage == PinBudget {
			keep = 0
		}
		t.exceeded, t.resumeAt, t.spent = false, now+divertPause, min(t.spent, now+time.Second*3/4)
	}
	t.reserved = 0
	t.order = slices.DeleteFunc(t.order, func(d *divert) bool {
		if t.diverted[d.bin] != d {
			return true
		}
		if keep--; keep < 0 || !wanted(d.bin) {
			delete(t.diverted, d.bin)
			ended(d.bin)
			return true
		}
		t.reserved += t.bins.Unpinned(d.bin)
		return false
	})
}

// Refence makes every divert wait for a new fence, after SYNs have passed the holds.
func (t *Mover) Refence() {
	t.opening = append(t.opening[:0], t.order...)
	for _, d := range t.opening {
		d.fence, d.open = nil, false
	}
}
