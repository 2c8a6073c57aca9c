package core

// expire applies an entry's timers, and reports whether it stays.
func (b *Balancer) expire(c *conn, m meta, age tick) bool {
	if b.isSpent(c, m) {
		return b.discard(c)
	}
	state := m.state()
	if m.is(tracked) {
		b.reviewPin(c)
		if state != HalfOpen && state != OnlyFIN {
			return true // its counter decides
		}
	}
	switch state {
	case Closing:
		c.n.remind(b.tick + b.linger + 1 - age)
	case HalfOpen, OnlyFIN:
		return b.expireUnanswered(c, m, age)
	case Active, HalfClosed:
		if limit := c.v.testAge(m); age < limit {
			c.n.remind(b.tick + limit - age)
		} else {
			b.update(c, b.suspect(m))
		}
	case UnderTest:
		if b.heard(c.bin, b.watches[c.bin], (b.tick - age + 1).duration(), c.v.patience(m)) {
			return b.discard(c)
		}
		if b.fewSuspects() && b.test(c) {
			return true
		}
		b.sweep.suspects = true
	}
	return true
}

// isSpent says that the entry has no claim on its server any more.
func (b *Balancer) isSpent(c *conn, m meta) bool {
	if c.v.cutting > 0 && b.loads[c.dip()].cut {
		if m.state() != Closing {
			b.totals.Cut++
		}
		c.n.pruned = b.tick
		return true
	}
	return m&(stateMask|tracked) == meta(Closing) && m.age(b.tick) > b.linger
}

// expireUnanswered takes an entry whose handshake has not been seen to finish. It
// goes only if we would have seen that; otherwise it is a suspect.
func (b *Balancer) expireUnanswered(c *conn, m meta, age tick) bool {
	opened := b.tick - age
	deadline := opened + b.synACK + 1
	if !b.verified(c.bin, c.n, deadline) {
		c.n.remind(deadline)
		return true
	}
	sure := c.n.lastLoss <= opened && !c.n.is(binIncomplete) && !m.is(unsure)
	if m.state() == HalfOpen {
		if b.loads[c.dip()].replied < opened {
			sure, b.dips[c.dip()].unanswered = false, opened
		}
		if sure {
			c.n.pruned = b.tick
		}
	}
	if sure {
		return b.discard(c)
	}
	b.update(c, b.suspect(m)|unsure)
	return true
}
