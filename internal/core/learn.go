package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Learn applies events to the SCT. Events that it has had before, from a target
// that sends again what was not acknowledged, change nothing.
func (b *Balancer) Learn(now time.Duration, events []pipeline.Event) {
	b.advance(now)
	b.totals.Events += uint64(len(events))
	for part := range slices.Chunk(events, sct.MaxProbes) {
		probes := b.probes[:len(part)]
		for i := range part {
			e, p := &part[i], &probes[i]
			p.Bin, p.Key, p.New = uint32(e.Bin), e.Sig.Client(), e.Kind == pipeline.SYN
		}
		b.table.Touch(probes)
		for i := range part {
			b.learn(&part[i], &probes[i])
		}
	}
}

// learn changes the entry first and takes the event's number last, so that a
// crash in between leaves the event to be applied again.
func (b *Balancer) learn(e *pipeline.Event, probe *sct.Probe) {
	v := b.vipOf(e.Sig, e.Bin)
	if v == nil || e.Kind < pipeline.SYN || e.Kind > pipeline.Handshake {
		return
	}
	var c conn // filled in place: a copy of fields just stored stalls the CPU
	c.v, c.sig, c.bin = v, e.Sig, e.Bin
	c.n, c.slot = b.note(e.Bin), b.table.FindTouched(probe)
	isSYN := e.Kind <= pipeline.HeldSYN
	next, number, bits := &c.n.others, e.Number, pipeline.NumberBits
	switch {
	case isSYN:
		next = &c.n.syns
	case e.Kind == pipeline.Handshake:
		number, _ = e.HandshakeNumbers()
		bits = pipeline.HandshakeBits
	}

	ahead := distance(*next, number, bits)
	if ahead == 0 && c.n.is(binCounted) {
		b.apply(&c, e, false)
		*next++
		return
	}
	b.learnOutOfOrder(&c, e, next, ahead)
}

// distance is how far a number of so many bits lies ahead of next, or behind it.
func distance(next, number uint32, bits int) int32 {
	return int32((number-next)<<(32-bits)) >> (32 - bits)
}

func (b *Balancer) learnOutOfOrder(c *conn, e *pipeline.Event, next *uint32, ahead int32) {
	isSYN := next == &c.n.syns
	number := *next + uint32(ahead)
	switch {
	case !c.n.is(binCounted):
		b.apply(c, e, true)
	case ahead >= 0:
		if ahead > 0 {
			b.gap(c, isSYN, span{from: *next, to: number, at: b.now})
		}
		b.apply(c, e, false)
		*next = number + 1
	case b.isMissing(c.bin, isSYN, number):
		b.apply(c, e, !b.endsInOrder(c, e))
		b.arrived(c, isSYN, number)
	case c.n.is(binBlind) || e.Kind == pipeline.Handshake:
		// Perhaps a repeat, but the numbers cannot be trusted to say so.
		// One that names a server which the signature no longer reaches is old news.
		if e.DIP == 0 || e.DIP == c.n.next || c.slot != nil && e.DIP == c.dip() {
			b.apply(c, e, true)
		}
	}
}

// apply moves the entry on by one event. A late event has been overtaken by
// others of its bin, which may include a later connection's with its signature.
func (b *Balancer) apply(c *conn, e *pipeline.Event, late bool) {
	if c.n.is(binListing) {
		b.addOvertaker(c)
	}
	switch e.Kind {
	case pipeline.SYN:
		b.applySYN(c, e, late)
	case pipeline.SYNACK:
		if b.fromServer(c, e.DIP) {
			b.sawSYNACK(c, e.DIP, late)
		}
	case pipeline.ClientFIN:
		b.sawFIN(c, e.DIP, clientFIN, late)
	case pipeline.ServerFIN:
		if b.fromServer(c, e.DIP) {
			b.sawFIN(c, e.DIP, serverFIN, late)
		}
	case pipeline.ClientRST:
		b.sawRST(c, late)
	case pipeline.ServerRST:
		if b.fromServer(c, e.DIP) {
			b.sawRST(c, late)
		}
	case pipeline.Data:
		b.reports++
		b.sawData(c, e.DIP)
	case pipeline.Handshake:
		b.reports++
		b.sawHandshake(c, e)
	}
}

func (b *Balancer) applySYN(c *conn, e *pipeline.Event, late bool) {
	if c.n.is(binCredited) {
		b.withdrawCredit(c)
	}
	if c.slot == nil {
		b.sawSYN(c, e.DIP)
		return
	}
	if e.DIP != c.dip() && (late && c.dip() == b.reaches(c) || b.wasCutUnseen(c, e.DIP)) {
		return // an earlier connection's, whose server the signature has left
	}
	was := c.meta()
	if was.is(tracked) {
		b.pins[c.sig].catchUp(e)
	}
	b.sawSYN(c, e.DIP)
	// It may be the closed connection's own, and no SYN-ACK will follow. Its number
	// cannot rule that out, since SYNs are numbered apart from FINs.
	if m := c.meta(); was.state() == Closing && m.state() == HalfOpen {
		b.store(c, m|unsure)
	}
}

// fromServer notes that a server's replies cross the switch, and reports whether
// this one concerns the entry: a server may go on repeating itself to a client
// whose port has since reached another. Only NAT tells which server it is.
func (b *Balancer) fromServer(c *conn, dip pipeline.DIPID) bool {
	if c.slot == nil {
		return true
	}
	if own := c.dip(); dip == 0 || dip == own {
		b.loads[own].replied = b.tick
		return true
	}
	m := c.meta()
	return dip == c.n.next && (m.state() == Closing || !m.is(tracked))
}
