package core

import "github.com/prism-lb/prism/internal/dataplane/pipeline"

// An entry needs a pin while its server is not its bin's, or is about to stop being so.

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
