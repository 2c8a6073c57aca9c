package core

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file keeps a record of each signature that is in the MCT, or is to be.

// role is what the MCT has for a signature: a pin's DIP id, or one of these.
type role int32

const (
	absent  role = -1
	counter role = 0 // counts packets for a test, and steers nothing
)

func (r role) pins() bool { return r > 0 }

// pin is one signature's record.
type pin struct {
	sig        pipeline.Signature
	v          *vip
	bin        pipeline.BinID
	want, have role
	doomed     bool // its entry goes with it
	// overtaken says that a SYN has followed the pin before its bin's earlier events
	// were in. Until its own comes, numbered overtaker or more, no FIN ends the entry.
	overtaken bool
	overtaker uint32
	queued    int32 // how many times it is in a pinQueue
	// Its places in pinTable.tests and pinTable.inForce.
	testIndex, forceIndex int32
	job                   uint64 // the last job that wrote it
	since                 time.Duration
	keepAlive
}

// pinSet is records in no order, each of which knows its place.
type pinSet []*pin

// keep adds or removes a record, as its membership changes.
func (s *pinSet) keep(p *pin, was, is bool, index func(*pin) *int32) {
	switch last := len(*s) - 1; {
	case is && !was:
		*index(p), *s = int32(last+1), append(*s, p)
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
	deletes, repairs, trials pinQueue
	deletedAt                time.Duration // when deletes was last empty
	polls                    pollHeap
	pool                     pinPool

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
		p = b.pool.get()
		p.sig, p.v, p.bin, p.want, p.have, p.since = c.sig, c.v, c.bin, absent, absent, b.now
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
	if b.pool.put(p); len(b.pins) == 0 {
		b.pool = pinPool{} // gives the memory back
	}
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
	b.tests.keep(p, p.want == counter, want == counter, func(p *pin) *int32 { return &p.testIndex })
	b.inForce.keep(p, p.have.pins(), have.pins(), func(p *pin) *int32 { return &p.forceIndex })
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

// metaOf returns the meta of a record's entry. A pin adopted from the target has
// no entry if the table had no room, and then counts as open.
func (b *Balancer) metaOf(p *pin) meta {
	if c := b.find(p.v, p.bin, p.sig); c.slot != nil {
		return c.meta()
	}
	return meta(Active)
}
