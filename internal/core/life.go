package core

import "github.com/prism-lb/prism/internal/dataplane/pipeline"

// This file is a connection's life: what each event does to its entry. Keeping an
// entry too long costs a test; dropping it too soon breaks a connection at the
// next move. So wherever events could mean two things, the entry becomes unsure.

func (b *Balancer) sawSYN(c *conn, dip pipeline.DIPID) {
	first := HalfOpen
	if c.v.direct {
		first = Active
	}
	if c.slot == nil {
		b.add(c, dip, meta(first).at(b.tick))
		return
	}
	if !b.serves(c.v, dip) {
		return
	}
	m := c.meta()
	switch state := m.state(); {
	case state == Closing || dip != c.dip():
		m = m.renewed(first, b.tick)
	case state == OnlyFIN:
		// Its own FIN overtook it, or that FIN was an earlier connection's.
		m = m.open().at(b.tick) | unsure
	case b.isAnother(c, m):
		m = share(m).at(b.tick)
	case state == HalfOpen:
		m = m.at(b.tick)
	case c.v.direct && m&(clientFIN|unsure) == clientFIN:
		m = m.renewed(first, b.tick)
	default:
		// A repeat, or a reused port whose last FINs are lost or still to come.
		since := b.tick
		if c.v.hashed {
			since -= m.age(b.tick) // or a second client's retries would never be a window away
		}
		m = m.renewed(Active, since) | m&sharers | unsure
	}
	b.reassign(c, dip)
	b.update(c, m)
}

// isAnother applies the paper's window: a handshake on an open IPv6 entry is a
// second connection with the same signature, unless it follows soon after the first.
func (b *Balancer) isAnother(c *conn, m meta) bool {
	return c.v.hashed && (m.is(aged) || m.age(b.tick) >= ticksDown(b.global.SYNWindow))
}

// share counts one more connection in an entry. Their FINs cannot be told apart
// or from repeats, so the count says only when to begin the test.
func share(m meta) meta {
	if m&sharers != sharers {
		m += oneSharer
	}
	return (m&^(bothFINs|aged) | unsure).in(Active)
}

func (b *Balancer) sawSYNACK(c *conn, dip pipeline.DIPID, late bool) {
	if c.slot == nil {
		if dip == 0 {
			dip = c.n.next
		}
		if b.add(c, dip, meta(Active).at(b.tick)) {
			b.loads[dip].replied = b.tick
			b.grantCredit(c)
		}
		return
	}
	m := c.meta()
	switch state := m.state(); {
	case state == Closing || dip != 0 && dip != c.dip():
		b.reopen(c, dip, late)
		return
	case state != HalfOpen && b.isAnother(c, m):
		m = share(m)
	case late:
		m = m.open()
	case m.is(sharers):
		m = (m &^ bothFINs).in(Active)
	default:
		// Any FIN before this in the bin's order belongs to an earlier connection.
		m = (m &^ (bothFINs | unsure)).in(Active)
	}
	b.update(c, m)
}

// reopen gives an entry to a connection whose SYN was not seen.
func (b *Balancer) reopen(c *conn, dip pipeline.DIPID, late bool) {
	m := c.meta()
	if dip == 0 {
		dip = b.reaches(c)
	}
	if !b.serves(c.v, dip) {
		return
	}
	b.reassign(c, dip)
	if late {
		b.update(c, m.renewed(Active, b.tick)|unsure)
		return
	}
	b.update(c, m.renewed(Active, b.tick))
	if m&(bothFINs|reset) == bothFINs {
		b.grantCredit(c)
	}
}

func (b *Balancer) sawFIN(c *conn, dip pipeline.DIPID, side meta, late bool) {
	if c.slot == nil {
		if dip == 0 || dip == c.n.next {
			b.add(c, c.n.next, meta(OnlyFIN).at(b.tick)|side)
		}
		return
	}
	m := c.meta()
	state := m.state()
	if state == Closing {
		if c.n.is(binIncomplete) {
			b.sawData(c, c.dip())
		} else if !m.is(reset) {
			b.update(c, m.at(b.tick))
		}
		return
	}
	if m.is(side) {
		return
	}
	m |= side
	if late || state == HalfOpen {
		m |= unsure
	}
	switch {
	case m&bothFINs == bothFINs, c.v.direct && side == clientFIN:
		b.end(c, m)
	case state == OnlyFIN:
		b.update(c, m)
	default:
		b.update(c, m.in(HalfClosed))
	}
}

func (b *Balancer) sawRST(c *conn, late bool) {
	if c.slot == nil {
		return
	}
	m := c.meta()
	// A half-open entry is left to its timeout: the RST may be for an earlier
	// connection, and this one's SYN-ACK lost.
	if state := m.state(); state == Closing || state == HalfOpen {
		return
	}
	if late {
		m |= unsure
	}
	b.end(c, m|reset)
}

// end takes an entry one of whose connections seems to be over.
func (b *Balancer) end(c *conn, m meta) {
	if m.is(sharers) {
		b.update(c, ((m - oneSharer) &^ (bothFINs | reset)).in(Active))
		return
	}
	if state := m.state(); state != OnlyFIN && state != UnderTest {
		c.v.lifetimes.add(ageOf(m, b.tick))
	}
	if m.is(tracked) && b.pins[c.sig].overtaken {
		m |= unsure
	}
	switch {
	case m.is(unsure), m&(bothFINs|reset) == clientFIN:
		b.update(c, b.suspect(m&^reset))
	case b.linger == 0:
		b.remove(c)
	default:
		b.update(c, m.in(Closing).at(b.tick))
		if m.is(reset) {
			b.test(c)
		}
	}
}

func (b *Balancer) suspect(m meta) meta { return m.in(UnderTest).at(b.tick) | aged }

// sawData takes a relearning bin's report of an ordinary packet.
func (b *Balancer) sawData(c *conn, dip pipeline.DIPID) {
	if c.slot == nil {
		if dip == c.n.next {
			b.add(c, dip, meta(Active).at(b.tick))
		}
		return
	}
	m := c.meta()
	if dip != c.dip() {
		if dip == c.n.next && dip == b.reaches(c) {
			b.reopen(c, dip, true)
		}
		return
	}
	switch m.state() {
	case HalfOpen, OnlyFIN:
		b.update(c, m.open())
	case UnderTest:
		b.update(c, b.proven(c, m))
	case Closing:
		if m.age(b.tick) <= ticksDown(b.closeGrace()) {
			return
		}
		if m.is(reset) {
			b.update(c, b.proven(c, m))
		} else {
			b.update(c, b.suspect(m)|unsure)
		}
	}
}

// sawHandshake takes the packet that follows a SYN, and says which SYN it was.
func (b *Balancer) sawHandshake(c *conn, e *pipeline.Event) {
	_, low := e.HandshakeNumbers()
	ahead := distance(c.n.syns, low, pipeline.HandshakeBits)
	syn := c.n.syns + uint32(ahead)
	unseen := ahead >= 0 && ahead < maxSpans || b.isMissing(c.bin, true, syn)
	// The SYN's own event will count as a repeat, so an earlier connection's FIN goes now.
	if unseen && c.slot != nil && (c.meta().state() == Closing || c.meta().is(bothFINs)) {
		b.reopen(c, e.DIP, true)
	}
	b.sawData(c, e.DIP)
	if unseen && c.slot != nil && c.n.is(binCounted) {
		b.grantExactCredit(c, syn)
	}
}

// proven returns the meta of an entry that has shown a packet since it was doubted.
func (b *Balancer) proven(c *conn, m meta) meta {
	m = (m&^reset | aged).at(b.tick)
	switch {
	case m&bothFINs == bothFINs:
		return (m &^ bothFINs).in(Active)
	case c.v.direct && m.is(clientFIN):
		return m.in(UnderTest) // the server's FIN will never be seen
	}
	return m.open()
}
