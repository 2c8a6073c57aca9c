package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/mover"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file gives the mover the bins that the planner wants moved, and finds out why the rest cannot.

const (
	// retryDelay passes before a VIP whose bins could not move tries again.
	retryDelay = 50 * time.Millisecond
	// The bins that wait are looked at again after pollInterval, and this much more for each.
	binInterval = 10 * time.Microsecond
	// refusalMemory is how long a target counts as strained after it has refused a write.
	refusalMemory = 2 * time.Second
	// maxReviewed bounds how many of them one job looks at, but for one VIP's.
	maxReviewed = 16384
	// maxScanned bounds the entries that are read to build one job.
	maxScanned = 250_000
)

type moves struct {
	reviewAt time.Duration // when the diverts are next looked at
	turn     int           // the VIP that is asked first for the next batch
	ended    []pipeline.BinID
}

// obstacle is why a bin cannot move.
type obstacle uint8

const (
	noObstacle  obstacle = iota
	unknown              // it may have connections without an entry
	crowded              // its pins do not fit
	nowhereToGo          // no server takes it, so it may as well wait for its connections to end
)

// obstacles counts a VIP's bins that wait, and are not diverted.
type obstacles struct {
	untracked int
	shortage  mover.Shortage // why those are not diverted, if the target could
	crowded   int
	leastNeed int // the fewest pins that one of those needs
}

func (b *Balancer) obstacle(s *service, bin pipeline.BinID, room int) obstacle {
	switch need := b.unpinned(bin); {
	case !b.allKnown(bin):
		return unknown
	case s.vip.Want(bin) == 0 && need > 0:
		return nowhereToGo
	case need > room && !b.without(RoomCheck|Pinning):
		return crowded
	}
	return noObstacle
}

func (b *Balancer) moveBins() {
	m := &b.moves
	b.mover.Review(b.now, b.stopping)
	if b.now >= m.reviewAt || b.mover.OverBudget() {
		strained := b.behind || b.writeError != "" && b.now < b.writeErrorAt+refusalMemory
		diverted := b.mover.ReviewDiverts(b.now, strained, b.wantsDivert, b.endHold)
		m.reviewAt = b.now + pollInterval + binInterval*time.Duration(diverted)
	}
	reviewed := 0
	for _, v := range b.plan.Moving() {
		if s := b.services[v.ID]; b.now >= s.reviewAt && reviewed < maxReviewed {
			b.reviewWaiting(s)
			reviewed += v.Left()
		}
	}
	// SYNs that the last batch held go first.
	if b.mover.Idle() && !b.stopping && !b.justMoved {
		b.formBatch()
	}
	b.justMoved = false
	b.mover.Advance(b.now, mover.Pace{Writes: b.copyAllowance(), SmallRound: b.quantum / 4, CopyTime: b.updateLimit * 4 / 5})
	b.mover.OpenDiverts(b.quantum)
	// Last, so that a hold which a divert takes over is never lifted.
	for i, bin := range m.ended {
		if s := b.serviceAt(bin); s != nil && i < b.quantum {
			b.plan.WriteBin(s.vip, bin)
		} else if s != nil {
			b.plan.QueueBin(s.vip, bin)
		}
	}
	m.ended = m.ended[:0]
}

// endHold takes a bin that the mover has let go. The sweep drops the pins that it does not need.
func (b *Balancer) endHold(bin pipeline.BinID) {
	b.moves.ended = append(b.moves.ended, bin)
	b.bin(bin).SweepBy(b.tick)
}

func (b *Balancer) wantsDivert(bin pipeline.BinID) bool {
	s := b.serviceAt(bin)
	return s != nil && !b.stopping && s.vip.Want(bin) != 0 && b.plan.MustMove(s.vip, bin)
}

// reviewWaiting diverts and listens to the bins of a VIP that cannot move yet.
func (b *Balancer) reviewWaiting(s *service) {
	w, room, limit := obstacles{}, b.pins.Room(b.now), len(b.job.Writes)+b.allowance()
	for _, bin := range b.plan.Todo(s.vip) {
		if !b.plan.MustMove(s.vip, bin) || b.mover.Intent(bin).Moving {
			continue
		}
		why, n := b.obstacle(s, bin, room), b.bin(bin)
		if why == noObstacle {
			continue
		}
		if !n.Is(binstate.Blocked) {
			n.Set(binstate.Blocked, true)
			n.SweepBy(b.tick)
		} else if b.isDraining(s, bin) {
			n.SweepBy(b.tick + max(tick.Up(revisitUrgent), s.rest))
		}
		if why == unknown && !b.listen.On(bin) {
			b.reviewListening(s, bin)
		}
		if why == unknown && b.features.Divert && !b.without(Diverting) && b.wantsDivert(bin) {
			w.shortage = max(w.shortage, b.mover.Divert(bin, room, b.pinCapacity()))
		}
		switch need := b.unpinned(bin); {
		case b.mover.Has(bin):
			// Its known connections are pinned meanwhile, so that their silence counts from now.
			if need > 0 && len(b.job.Writes) < limit {
				b.mover.Pinned(moverHost{b}.Copy(bin, 0, limit-len(b.job.Writes)).Written)
			}
		case why == unknown:
			w.untracked++
		case why == crowded:
			if w.crowded++; w.crowded == 1 || need < w.leastNeed {
				w.leastNeed = need
			}
		}
	}
	s.waiting, s.reviewAt = w, b.now+pollInterval+binInterval*time.Duration(s.vip.Left())
	s.vip.SetStuck(w.untracked+w.crowded > 0)
}

// formBatch picks the next bins, each only if all its pins fit.
func (b *Balancer) formBatch() {
	room, moving := b.pins.Room(b.now), b.plan.Moving()
	for range moving {
		b.moves.turn = (b.moves.turn + 1) % len(moving)
		v := moving[b.moves.turn]
		s, taken := b.services[v.ID], false
		if b.now < s.moveAt || !b.plan.MayWrite(v) {
			continue
		}
		for _, bin := range b.plan.Todo(v) {
			if b.plan.MustMove(v, bin) && b.obstacle(s, bin, room) == noObstacle {
				if room, taken = room-b.unpinned(bin), true; !b.mover.Start(b.now, bin, v.Want(bin)) {
					return
				}
			}
		}
		if !taken {
			s.moveAt = b.now + retryDelay + binInterval*time.Duration(v.Left())
		}
	}
}

func (b *Balancer) binWritten(u pipeline.Update, e pipeline.Bin, err error) {
	s, n, intent := b.serviceAt(e.ID), b.bin(e.ID), b.mover.Intent(e.ID)
	switch {
	case err != nil:
		b.mover.Refused(e.ID)
	case intent.Rewrite && e.DIP == intent.To:
		b.mover.Moved(e.ID)
		s.vip.Update.Rounds, b.justMoved = max(s.vip.Update.Rounds, b.mover.Rounds()), len(b.held) > 0
	}
	if b.plan.Written(u, err) {
		b.totals.BinsMoved++
		s.movedAt = b.now
		n.Set(binstate.Unwatched|binstate.Blocked, false)
		n.SweepBy(b.tick) // some pins may agree with it now, and some entries be stale
	}
	b.confirmListening(e.ID)
}

// moverHost is the mover's view of the rest.
type moverHost struct{ *Balancer }

func (b moverHost) Unpinned(bin pipeline.BinID) int      { return b.unpinned(bin) }
func (b moverHost) Held(bin pipeline.BinID) bool         { return b.bin(bin).Is(binstate.Held) }
func (b moverHost) Fence(bin pipeline.BinID) mover.Fence { return b.log.Fence(b.now, b.job, bin) }
func (b moverHost) Write(bin pipeline.BinID)             { b.plan.WriteBin(b.serviceAt(bin).vip, bin) }

func (b moverHost) MayMove(bin pipeline.BinID, to pipeline.DIPID) bool {
	s := b.serviceAt(bin)
	return s.vip.Want(bin) == to && b.plan.MustMove(s.vip, bin) && b.allKnown(bin)
}

func (b moverHost) Abandoned(bin pipeline.BinID) {
	b.endHold(bin)
	s := b.serviceAt(bin)
	s.moveAt, s.reviewAt = b.now+retryDelay, 0
}

func (b moverHost) Copy(bin pipeline.BinID, from sct.Cursor, limit int) mover.Copied {
	s, start := b.serviceAt(bin), len(b.job.Writes)
	copied := mover.Copied{Next: from, Done: b.without(Pinning)}
	records, pinned := b.pins.InBin(bin)
	for whole := true; whole && !copied.Done && b.scanned < maxScanned; {
		next, done := b.scan(s, bin, copied.Next, func(c *conn) bool {
			b.scanned++
			if e := c.entry(); e.Is(tracker.InMCT) {
				if records == pinned || b.pins.Get(c.sig).Have.Steers() {
					return true
				}
			} else if why, over := b.isOver(c, e); over {
				b.retire(c, why)
				return false
			}
			outcome := pinLater
			if len(b.job.Writes)-start < limit {
				outcome = b.pin(c, c.n.Owner)
			}
			if outcome == pinNoRoom && b.without(RoomCheck) {
				return true
			}
			whole, copied.Full = whole && outcome == pinWritten, copied.Full || outcome == pinNoRoom
			return true
		})
		if whole {
			copied.Next, copied.Done = next, done
		}
	}
	copied.Written = len(b.job.Writes) - start
	return copied
}

// isOver reports whether an entry without a record only waits for the sweep.
func (b *Balancer) isOver(c *conn, e tracker.Entry) (Reason, bool) {
	if c.server() != c.n.Owner {
		return ServerGone, true
	}
	if e.State() != tracker.Closing {
		return 0, false
	}
	_, verdict, _ := tracker.Review(e, &c.s.policy, b.evidence(c.n))
	return Closed, verdict == tracker.Expired
}
