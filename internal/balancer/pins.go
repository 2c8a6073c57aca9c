package balancer

import (
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/pipeline"
)

// This file keeps the MCT. An entry needs a pin while its server is not its
// bin's, or is about to stop being so.

// role is what the MCT has for a signature: a pin's DIP id, or one of these.
type role int32

const (
	absent  role = -1
	counter role = 0 // counts packets for a test, and steers nothing
)

func (r role) pins() bool { return r > 0 }

// pin is the record of a signature that is in the MCT, or is to be.
type pin struct {
	sig        pipeline.Signature
	v          *vip
	bin        pipeline.BinID
	want, have role
	doomed     bool   // its entry goes with it
	job        uint64 // the last job that wrote it
	since      time.Duration
	// overtaken says that a SYN has followed the pin before its bin's earlier events
	// were in. Until its own comes, numbered overtaker or more, no FIN ends the entry.
	overtaken bool
	overtaker uint32
	// Its places in pinTable.tests and pinTable.inForce.
	testIndex, forceIndex int
	keepAlive
}

// pinSet is records in no order, each of which knows its place.
type pinSet []*pin

// keep adds or removes a record, as its membership changes.
func (s *pinSet) keep(p *pin, was, is bool, index func(*pin) *int) {
	switch last := len(*s) - 1; {
	case is && !was:
		*index(p), *s = last+1, append(*s, p)
	case was && !is:
		moved := (*s)[last]
		(*s)[*index(p)], *index(moved) = moved, *index(p)
		(*s)[last], *s = nil, (*s)[:last]
	}
}

type pinTable struct {
	pins     map[pipeline.Signature]*pin
	pinned   int    // records that want a pin
	tests    pinSet // records that want a counter
	inForce  pinSet // records whose pin the target has
	occupied int    // records that the target has

	// Records whose want and have may differ. A move has its own queue.
	deletes, repairs, trials queue[*pin]
	polls                    pollHeap

	suspects   int // entries under test, as counted at suspectsAt
	suspectsAt tick

	// ceiling is the occupancy at which the target last said that it was full.
	ceiling      int
	ceilingUntil time.Duration
}

// testShare is the part of the MCT that tests may take: one in so many entries.
const testShare = 4

// mctSize is how many entries the target can hold just now.
func (b *Balancer) mctSize() int {
	if b.now < b.ceilingUntil {
		return b.ceiling
	}
	return b.capacity.Pins
}

// mctLimit is how many of them may be used.
func (b *Balancer) mctLimit() int {
	if limit := b.global.MCTLimit; limit > 0 {
		return min(limit, b.mctSize())
	}
	return b.mctSize()
}

// track returns the entry's record, making it if need be.
func (b *Balancer) track(c *conn) *pin {
	p := b.pins[c.sig]
	if p == nil {
		p = &pin{sig: c.sig, v: c.v, bin: c.bin, want: absent, have: absent, since: b.now}
		p.keepAlive = keepAlive{index: -1, quiet: b.now}
		b.pins[c.sig] = p
		c.v.records++
	}
	if c.slot != nil {
		c.slot.SetMeta(uint32(c.meta() | tracked))
	}
	return p
}

// forget drops a record that is out of the MCT.
func (b *Balancer) forget(p *pin) {
	if b.pins[p.sig] != p {
		return
	}
	delete(b.pins, p.sig)
	p.v.records--
	b.polls.remove(p)
	c := b.find(p.v, p.bin, p.sig)
	if c.slot == nil {
		return
	}
	m := c.meta() &^ tracked
	c.slot.SetMeta(uint32(m))
	if p.doomed {
		b.remove(&c)
	} else {
		b.changed(&c, m)
	}
}

// setRoles is the one place where want and have change, and keeps the counts.
func (b *Balancer) setRoles(p *pin, want, have role) {
	b.tests.keep(p, p.want == counter, want == counter, func(p *pin) *int { return &p.testIndex })
	b.inForce.keep(p, p.have.pins(), have.pins(), func(p *pin) *int { return &p.forceIndex })
	b.tally(p, -1)
	p.want, p.have = want, have
	b.tally(p, 1)
}

func (b *Balancer) tally(p *pin, delta int) {
	if p.want.pins() {
		b.pinned += delta
		p.v.bin(p.bin).pins += int32(delta)
		if p.have != p.want {
			p.v.unwritten += delta
		}
	}
	if p.have != absent {
		b.occupied += delta
	}
	if p.have.pins() {
		b.dips[p.have].pins += delta
	}
}

// request changes what the MCT should have, and queues the write.
func (b *Balancer) request(p *pin, want role) {
	b.setRoles(p, want, p.have)
	p.agreed = false
	m := b.moveOf(p.bin)
	switch {
	case want == absent:
		b.deletes.push(p)
	case want == counter:
		b.trials.push(p)
	case m != nil:
		m.queue.push(p)
	default:
		b.repairs.push(p)
	}
}

func (b *Balancer) doom(p *pin) {
	if !p.doomed {
		p.doomed = true
		b.request(p, absent)
	}
}

// reaches returns the server that the signature's packets go to.
func (b *Balancer) reaches(c *conn) pipeline.DIPID {
	if c.meta().is(tracked) {
		if p := b.pins[c.sig]; p.have.pins() {
			return pipeline.DIPID(p.have)
		}
	}
	return c.n.next
}

// place sees that a changed entry has the pin it needs, and is watched to suit its state.
func (b *Balancer) place(c *conn) {
	m := c.meta()
	if p := b.pins[c.sig]; p != nil {
		if p.doomed && (m.state() == Closing || b.loads[c.dip()].cut) {
			return
		}
		b.track(c)
		p.doomed = false
		b.stir(p, m)
		if p.want.pins() || p.have.pins() && p.want == absent {
			if p.want != role(c.dip()) {
				b.request(p, role(c.dip()))
				c.n.remind(b.tick)
			}
			return
		}
		if p.want == counter && !wantsTest(m) {
			b.request(p, absent)
		}
	}
	b.pinIfNeeded(c)
}

// pinIfNeeded takes an entry that has no pin.
func (b *Balancer) pinIfNeeded(c *conn) {
	dip, move := c.dip(), b.moveOf(c.bin)
	stray := dip != c.n.next
	if !stray && (move == nil || dip == move.to) || b.loads[dip].cut || b.without(Pinning) {
		return
	}
	if !stray && b.pinned >= b.mctLimit() && !b.without(RoomCheck) {
		move.failed = true
		return
	}
	p := b.track(c)
	p.since = b.now
	b.request(p, role(dip))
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
func (b *Balancer) writeFrom(q *queue[*pin], limit int) int {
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
	left -= b.writeFrom(&b.deletes, left)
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

// metaOf returns the meta of a record's entry. A pin adopted from the target has
// no entry if the table had no room, and then counts as open.
func (b *Balancer) metaOf(p *pin) meta {
	if c := b.find(p.v, p.bin, p.sig); c.slot != nil {
		return c.meta()
	}
	return meta(Active)
}
