package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file moves bins from one live server to another:
//
//  1. Copy the bins' connections to the MCT, in rounds, until a round is small.
//  2. Hold their SYNs, and read how many each bin has numbered.
//  3. Wait for every SYN below that count (the fence), and pin those too.
//  4. Once the pins are confirmed, rewrite the bin and lift the hold in one update.
//
// decidePunts then releases the held SYNs.

const (
	// A batch takes bins until it has this many, or this many connections.
	batchBins        = 256
	batchConnections = 16384

	maxRounds = 16
	// A fence that has not closed after lossWindow is given up, and so is any hold
	// after holdLimit, which is before a client would send its SYN again.
	holdLimit = 750 * time.Millisecond
	// stallLimit ends a batch whose pins are not getting written.
	stallLimit = 2 * time.Second
	// retryDelay passes before a VIP whose bins could not move tries again.
	retryDelay = 50 * time.Millisecond
)

type stage uint8

const (
	copying stage = iota
	holding
	fencing
	rewriting
)

// move is one bin on its way to another server.
type move struct {
	v     *vip
	bin   pipeline.BinID
	to    pipeline.DIPID
	stage stage

	cursor  sct.Cursor
	scanned bool
	queue   pinQueue // its pins that are not yet written
	inRound int      // how many of those belong to this round

	fence  uint32
	failed bool // a pin has no room, or a write was refused
	ended  bool
}

// batch is the bins that move together and share their round trips.
type batch struct {
	moves []*move
	byBin map[pipeline.BinID]*move
	round int

	started, progress time.Duration
	heldAt            time.Duration // zero while copying
	turn              int           // the VIP that is asked first for the next batch
}

func (b *Balancer) moveOf(bin pipeline.BinID) *move {
	if !b.note(bin).is(binMoving) {
		return nil
	}
	return b.batch.byBin[bin]
}

func (b *Balancer) advanceBatch() {
	t := &b.batch
	for _, m := range t.moves {
		if !m.ended && b.mustStop(m) {
			b.abort(m)
		}
	}
	if t.moves = slices.DeleteFunc(t.moves, func(m *move) bool { return m.ended }); len(t.moves) == 0 {
		t.heldAt = 0
		// SYNs that the last batch held go first.
		if len(b.job.Release) > 0 || !b.formBatch() {
			return
		}
	}
	if t.heldAt == 0 && !b.copyRounds() {
		return
	}
	for _, m := range t.moves {
		if !m.failed {
			b.finish(m)
		}
	}
}

func (b *Balancer) mustStop(m *move) bool {
	t, n := &b.batch, b.note(m.bin)
	if m.failed || m.v.bin(m.bin).want != m.to || b.rewritesAtOnce(n) || b.loads[m.to].cut {
		return true
	}
	if t.heldAt == 0 {
		return n.is(binBlind) || b.now-t.progress > stallLimit
	}
	held := b.now - t.heldAt
	return held > holdLimit || m.stage == fencing && held > lossWindow && !b.fenced(m) && !b.without(Relearning)
}

// need is how many pins a move of the bin would take.
func (b *Balancer) need(v *vip, bin pipeline.BinID) int {
	return max(b.table.Len(uint32(bin))-int(v.bin(bin).pins), 0)
}

// formBatch picks the next bins, each only if all its pins fit.
func (b *Balancer) formBatch() bool {
	t := &b.batch
	room, total := b.mctLimit()-b.pinned, 0
	full := func() bool { return len(t.moves) >= min(batchBins, b.quantum) || total >= batchConnections }
	for asked := 0; asked < len(b.moving) && !full(); asked++ {
		t.turn = (t.turn + 1) % len(b.moving)
		v := b.moving[t.turn]
		if v.left == 0 || v.replan || !v.live() || b.now < max(v.moveAt, v.retryAt) {
			continue
		}
		taken := len(t.moves)
		v.wait = obstacles{}
		v.todo = slices.DeleteFunc(v.todo, func(bin pipeline.BinID) bool { return v.bin(bin).want == b.note(bin).dip })
		for _, bin := range v.todo {
			if full() {
				break
			}
			if need := b.need(v, bin); b.canMove(v, bin, need, room-total) {
				total += need
				b.beginMove(v, bin)
			}
		}
		if len(t.moves) > taken {
			v.wait = obstacles{}
		} else {
			v.moveAt = b.now + retryDelay
		}
	}
	b.moving = slices.DeleteFunc(b.moving, func(v *vip) bool { return v.left == 0 })
	t.round, t.started, t.progress = 1, b.now, b.now
	return len(t.moves) > 0
}

// obstacles says why a VIP's bins are not moving.
type obstacles struct {
	incomplete int // bins
	crowded    int // bins whose pins do not fit
	leastNeed  int // the fewest pins that one of those needs
}

func (b *Balancer) canMove(v *vip, bin pipeline.BinID, need, room int) bool {
	n, to := b.note(bin), v.bin(bin).want
	switch {
	case b.rewritesAtOnce(n) || !b.isReady(to) || !n.is(binCounted):
	case n.is(binIncomplete):
		v.wait.incomplete++
	case to == 0 && need > 0:
		// With no server to go to, the bin may as well wait for its connections to end.
	case need > max(room, 0) && !b.without(RoomCheck|Pinning):
		if v.wait.crowded++; v.wait.crowded == 1 || need < v.wait.leastNeed {
			v.wait.leastNeed = need
		}
	default:
		return true
	}
	return false
}

func (b *Balancer) beginMove(v *vip, bin pipeline.BinID) {
	m := &move{v: v, bin: bin, to: v.bin(bin).want}
	b.batch.moves = append(b.batch.moves, m)
	b.batch.byBin[bin] = m
	b.note(bin).set(binMoving, true)
}

// copyRounds is the paper's Algorithm 1. A round writes the connections that came
// during the one before. It reports whether the time has come to hold.
func (b *Balancer) copyRounds() bool {
	t := &b.batch
	for {
		written, left, fresh := len(b.job.Writes), b.bulkAllowance(), 0
		over := true
		for _, m := range t.moves {
			left -= b.copyBin(m, left)
			over = over && m.scanned && m.inRound == 0
			fresh += m.queue.len()
		}
		if !over || len(b.job.Writes) > written {
			return false
		}
		small := b.quantum / 4
		if b.without(Fence) {
			small = 0
		}
		if fresh <= small || t.round == maxRounds || b.now-t.started >= b.global.UpdateLimit*4/5 {
			break
		}
		t.round++
		for _, m := range t.moves {
			m.inRound = m.queue.len()
		}
	}
	t.heldAt = b.now
	for _, m := range t.moves {
		m.v.update.Rounds = max(m.v.update.Rounds, t.round)
	}
	return true
}

// copyBin writes up to limit of the pins of a bin's round, and returns how many.
func (b *Balancer) copyBin(m *move, limit int) int {
	for !m.scanned && m.queue.len() < limit && b.scanned < maxScanned {
		m.cursor, m.scanned = b.scan(m.v, m.bin, m.cursor, b.copyEntry)
		m.inRound = m.queue.len()
		b.batch.progress = b.now
	}
	if m.failed {
		return 0
	}
	taken := b.writeMovePins(m, min(limit, m.inRound))
	m.inRound -= taken
	return taken
}

func (b *Balancer) writeMovePins(m *move, limit int) int {
	taken := b.writeFrom(&m.queue, limit)
	if taken == limit || m.queue.len() == 0 || b.pinned <= b.mctLimit() {
		return taken // any room that is lacking comes as tests and old pins go
	}
	if !b.without(RoomCheck) {
		m.failed = true
		return taken
	}
	for ; taken < limit && m.queue.len() > 0; taken++ {
		b.repairs.push(m.queue.pop())
	}
	return taken
}

func (b *Balancer) copyEntry(c *conn) bool {
	b.scanned++
	m := c.meta()
	if b.isSpent(c, m) {
		return b.discard(c)
	}
	if m.is(tracked) {
		p := b.pins[c.sig]
		if p.agreed = false; p.doomed {
			return true
		}
		if p.want.pins() {
			if p.want != p.have {
				b.request(p, p.want)
			}
			return true
		}
	}
	b.pinIfNeeded(c)
	return true
}

// finish takes a bin from its hold to its rewrite.
func (b *Balancer) finish(m *move) {
	written := len(b.job.Writes)
	b.writeMovePins(m, b.quantum)
	pinned := m.queue.len() == 0 && len(b.job.Writes) == written
	switch {
	case m.failed:
	case b.without(Fence), m.stage == fencing && b.fenced(m):
		if pinned && !b.note(m.bin).is(binWriting) {
			m.stage = rewriting
			b.writeBin(m.v, m.bin)
		}
	case m.stage == copying && !b.note(m.bin).is(binWriting):
		m.stage = holding
		b.writeBin(m.v, m.bin)
		b.readCount(m.bin)
	}
}

// fenceAt takes a count of SYNs that was read after the job's writes.
func (b *Balancer) fenceAt(bin pipeline.BinID, count uint32) {
	if m := b.moveOf(bin); m != nil && m.stage == holding && b.note(bin).is(binHold) {
		m.stage, m.fence = fencing, count
	}
}

func (b *Balancer) fenced(m *move) bool {
	n := b.note(m.bin)
	return !before(n.syns, m.fence) && !n.is(binIncomplete)
}

func (b *Balancer) abort(m *move) {
	b.endMove(m)
	if b.note(m.bin).is(binHold) {
		b.writeBin(m.v, m.bin)
	} else {
		b.queueBin(m.v, m.bin) // its server may have been cut
	}
	if m.v.bin(m.bin).want == m.to {
		m.v.moveAt = b.now + retryDelay
	}
}

// endMove takes a bin out of the batch. The sweep drops the pins that it does not need.
func (b *Balancer) endMove(m *move) {
	m.ended = true
	n := b.note(m.bin)
	n.set(binMoving, false)
	n.remind(b.tick)
	delete(b.batch.byBin, m.bin)
	for m.queue.len() > 0 {
		if p := m.queue.pop(); b.agrees(p) && !p.have.pins() {
			b.unpin(p)
		} else if p.want != p.have {
			b.request(p, p.want)
		}
	}
}
