package core

import (
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file writes the MCT: it turns what the records want into what they have.

// choreDelay is how long the reading and deleting of pins may wait for moves.
const choreDelay = time.Second

// givesWay reports whether such work, which has waited since then, is to wait on. A
// target does only so much a second, and an operator is waiting for the move.
func (b *Balancer) givesWay(since time.Duration) bool {
	return len(b.batch.moves) > 0 && b.now-since < choreDelay && len(b.pins) < b.mctLimit()
}

// writePin adds the record's write to the job. It is false if that has to wait for room.
func (b *Balancer) writePin(p *pin) bool {
	entry := pipeline.Pin{Sig: p.sig, DIP: pipeline.DIPID(max(p.want, 0))}
	switch {
	case p.job == b.serial:
		return true
	case p.want == p.have:
		if p.want == absent {
			b.forget(p)
		} else if p.index < 0 {
			b.polls.schedule(p, b.now) // it left the polls for a write that is not needed after all
		}
		return true
	case p.want == absent:
		b.write(pipeline.Delete, entry)
	case p.have != absent:
		b.write(pipeline.Modify, entry)
	default:
		room := b.mctLimit()
		if !p.v.live() {
			room = b.mctSize() // pins being restored were within the limit of their day
		}
		if b.occupied+b.inserts >= room {
			return false
		}
		b.inserts++
		b.write(pipeline.Insert, entry)
	}
	p.job = b.serial
	return true
}

// writeFrom writes up to limit records of a queue, and returns how many it took off.
func (b *Balancer) writeFrom(q *pinQueue, limit int) int {
	taken := 0
	for taken < limit && q.len() > 0 && b.writePin(q.head()) {
		q.pop()
		taken++
	}
	return taken
}

// writePins does the MCT's work apart from moves.
func (b *Balancer) writePins() {
	// Tests give way to pins.
	for len(b.tests) > 0 && b.pinned+len(b.tests) > b.mctLimit() {
		b.request(b.tests[len(b.tests)-1], absent)
	}
	b.writeFrom(&b.repairs, b.quantum)
	left := b.allowance()
	if !b.givesWay(b.deletedAt) {
		left -= b.writeFrom(&b.deletes, left)
	}
	if b.deletes.len() == 0 {
		b.deletedAt = b.now
	}
	b.writeFrom(&b.trials, left)
}

func (b *Balancer) pinWritten(op pipeline.Op, e pipeline.Pin, err error) {
	p := b.pins[e.Sig]
	if err != nil {
		if errors.Is(err, pipeline.ErrTableFull) {
			b.overflowed = true
		} else if p.want.pins() {
			p.v.refuse(b.now, err)
		}
		if m := b.moveOf(p.bin); m != nil && p.want.pins() && !b.without(RoomCheck) {
			m.failed = true
		}
		b.polls.schedule(p, b.now+minBackoff) // which finds the write still to do
		return
	}
	have := role(e.DIP)
	if op == pipeline.Delete {
		have = absent
	}
	if have.pins() && !p.have.pins() {
		b.totals.Pinned++
		p.v.update.Pinned++
	}
	if p.known = op == pipeline.Insert; p.known {
		p.hits, p.readAt = 0, b.now
	}
	b.setRoles(p, p.want, have)
	b.batch.progress = b.now
	switch {
	case p.want != have:
		b.request(p, p.want)
	case have == absent:
		b.forget(p)
	default:
		b.restartSilence(p, b.metaOf(p))
		if !p.v.live() {
			b.wake(p.v)
		}
	}
}
