package core

import (
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// meta is an SCT entry's state, flags and time stamp. Its layout is part of the
// stored format.
type meta uint32

const (
	stateMask meta = 1<<3 - 1
	clientFIN meta = 1 << 3
	serverFIN meta = 1 << 4
	// unsure: some of its events are missing, or may be another connection's.
	// Events alone cannot end it; only a test can.
	unsure  meta = 1 << 5
	reset   meta = 1 << 6 // closing because of a RST, which may have been stale
	tracked meta = 1 << 7 // it has a record in the pin table
	aged    meta = 1 << 8 // its stamp was renewed by a test, and is not its birth
	// sharers counts the other IPv6 connections with its signature, up to three.
	oneSharer meta = 1 << 9
	sharers   meta = 3 << 9

	bothFINs = clientFIN | serverFIN

	// The stamp wraps after 72 hours, which can only make an entry look younger.
	stampShift = 11
	maxAge     = 1<<(32-stampShift) - 1
)

func (m meta) state() State      { return State(m & stateMask) }
func (m meta) is(flag meta) bool { return m&flag != 0 }
func (m meta) in(s State) meta   { return m&^stateMask | meta(s) }
func (m meta) at(now tick) meta  { return m&(1<<stampShift-1) | meta(now)<<stampShift }
func (m meta) age(now tick) tick { return (now - tick(m>>stampShift)) & maxAge }

// renewed returns the meta of a new connection that takes over the entry.
func (m meta) renewed(s State, now tick) meta { return (m & tracked).in(s).at(now) }

// open returns the state that an open connection's FINs put it in.
func (m meta) open() meta {
	if m.is(bothFINs) {
		return m.in(HalfClosed)
	}
	return m.in(Active)
}

// conn is a signature with all that a change to its entry needs. Like its slot,
// which is nil while there is no entry, it is good until the table next changes.
type conn struct {
	v    *vip
	n    *note
	slot *sct.Slot
	sig  pipeline.Signature
	bin  pipeline.BinID
}

func (c *conn) meta() meta          { return meta(c.slot.Meta()) }
func (c *conn) dip() pipeline.DIPID { return pipeline.DIPID(c.slot.DIP()) }

func (b *Balancer) find(v *vip, bin pipeline.BinID, sig pipeline.Signature) conn {
	return conn{v: v, n: b.note(bin), slot: b.table.Find(uint32(bin), sig.Client()), sig: sig, bin: bin}
}

// scan visits a part of a bin's entries. An entry for which visit returns false
// is deleted, and must have been through discard.
func (b *Balancer) scan(v *vip, bin pipeline.BinID, from sct.Cursor, visit func(*conn) bool) (sct.Cursor, bool) {
	if b.table.Len(uint32(bin)) == 0 {
		return 0, true
	}
	c := conn{v: v, n: b.note(bin), bin: bin}
	return b.table.Scan(uint32(bin), from, sct.Each(func(s *sct.Slot) bool {
		c.slot, c.sig = s, pipeline.Join(v.id, s.Key())
		return visit(&c)
	}))
}

func (b *Balancer) scanAll(v *vip, bin pipeline.BinID, visit func(*conn) bool) {
	for at, done := sct.Cursor(0), false; !done; {
		at, done = b.scan(v, bin, at, visit)
	}
}

// add makes the entry, unless its server is gone or the table is full. No known
// connection is evicted for it; the bin becomes incomplete instead.
func (b *Balancer) add(c *conn, dip pipeline.DIPID, m meta) bool {
	if !b.serves(c.v, dip) || b.wasCutUnseen(c, dip) {
		c.n.pruned = b.tick
		return false
	}
	if limit := b.global.MaxConnections; limit == 0 || b.table.Total() < limit {
		c.slot = b.table.Insert(uint32(c.bin), c.sig.Client(), uint16(dip), uint32(m))
	}
	if c.slot == nil {
		b.totals.Refused++
		b.blind(c.v, c.bin)
		return false
	}
	b.totals.Opened++
	b.count(c, 1)
	b.changed(c, m)
	return true
}

// wasCutUnseen reports whether a connection lost its server before its events came:
// its bin has moved, which behind a fence it cannot, and it has no pin. To pin it now
// would steer the connection that has its signature since.
func (b *Balancer) wasCutUnseen(c *conn, dip pipeline.DIPID) bool {
	if dip == c.n.next || dip == c.n.dip || b.without(Fence) {
		return false
	}
	p := b.pins[c.sig]
	return p == nil || !p.want.pins() && !p.have.pins()
}

// update gives the entry a new meta word.
func (b *Balancer) update(c *conn, m meta) {
	b.store(c, m)
	b.changed(c, m)
}

// store is update for a change that the sweep and the MCT need not hear of.
func (b *Balancer) store(c *conn, m meta) {
	c.v.states[c.meta().state()]--
	c.v.states[m.state()]++
	c.slot.SetMeta(uint32(m))
}

func (b *Balancer) changed(c *conn, m meta) {
	switch m.state() {
	case HalfOpen, OnlyFIN:
		c.n.remind(b.tick + max(b.synACK+1, c.v.rest))
	case Closing:
		c.n.remind(b.tick + max(b.linger+1, c.v.rest))
	case UnderTest:
		c.n.remind(b.tick)
	}
	if m.is(tracked) || c.n.is(binMoving) || c.dip() != c.n.next {
		b.place(c)
	}
}

// reassign records that the signature now reaches another server.
func (b *Balancer) reassign(c *conn, dip pipeline.DIPID) {
	if old := c.dip(); old != dip {
		b.loads[old].entries--
		b.loads[dip].entries++
		c.slot.SetDIP(uint16(dip))
	}
}

func (b *Balancer) count(c *conn, delta int) {
	c.v.states[c.meta().state()] += delta
	b.loads[c.dip()].entries += int32(delta)
}

// discard gives the entry up, and reports whether it has to stay in the table
// for now: an entry outlives its pin, so that a crash leaves no pin unexplained.
func (b *Balancer) discard(c *conn) (keep bool) {
	if m := c.meta(); m.is(tracked) {
		b.store(c, m.in(Closing))
		b.doom(b.pins[c.sig])
		return true
	}
	b.count(c, -1)
	return false
}

// remove is discard outside a scan.
func (b *Balancer) remove(c *conn) {
	if !b.discard(c) {
		b.table.Delete(uint32(c.bin), c.slot)
		c.slot = nil
	}
}
