package core

import "time"

// This file reads the MCT's packet counters, the paper's keep-alive bit. Every
// entry in the MCT is under test for as long as it is there.

const (
	// pollsPerTimeout is how often a counter is read within its entry's patience.
	pollsPerTimeout = 8
	minPollInterval = 100 * time.Millisecond

	// agreeDelay is how long a pin stays once its bin names the same server, for
	// packets that read the bin before the rewrite and have yet to reach the MCT.
	agreeDelay = 100 * time.Millisecond
)

// keepAlive is a record's view of its counter.
type keepAlive struct {
	hits   uint64
	readAt time.Duration // when that reading was asked for
	quiet  time.Duration // it has had no packet since this, as far as is known
	// stirred is when an event last changed its entry.
	stirred time.Duration

	due    time.Duration
	index  int32 // in the heap, or -1
	known  bool  // hits is a reading of the present entry
	agreed bool  // it has been seen to agree with its bin
}

func wantsTest(m meta) bool {
	return m.state() == UnderTest || m.state() == Closing && m.is(reset)
}

// fewSuspects reports whether the MCT's share for tests could take them all.
func (b *Balancer) fewSuspects() bool {
	if b.suspectsAt != b.tick {
		b.suspectsAt, b.suspects = b.tick, 0
		for _, v := range b.placed {
			b.suspects += v.states[UnderTest]
		}
	}
	return b.suspects <= b.mctLimit()/testShare
}

// test counts an entry's packets in the MCT, if there is room.
func (b *Balancer) test(c *conn) bool {
	if c.meta().is(tracked) {
		if p := b.pins[c.sig]; p.want == absent && !p.doomed {
			b.request(p, counter)
		}
		return true
	}
	if limit := b.mctLimit(); len(b.tests) >= limit/testShare || len(b.pins) >= limit {
		return false
	}
	b.request(b.track(c), counter)
	return true
}

// stir follows a change to the record's entry.
func (b *Balancer) stir(p *pin, m meta) {
	p.stirred = b.now
	b.restartSilence(p, m)
}

func (b *Balancer) restartSilence(p *pin, m meta) {
	p.quiet = b.now
	due := b.now + pollInterval(p.v.patience(m))
	if m.state() == Closing {
		due = max(b.now, p.stirred+b.closeGrace())
	}
	if p.index < 0 || due < p.due {
		b.polls.schedule(p, due)
	}
}

func pollInterval(patience time.Duration) time.Duration {
	return max(patience/pollsPerTimeout, minPollInterval)
}

// reviewPin is the sweep's look at a pin: one that agrees with its bin goes a moment later.
func (b *Balancer) reviewPin(c *conn) {
	if c.dip() != c.n.dip {
		return // as for most pins, whose records are dear to find
	}
	if p := b.pins[c.sig]; !p.agreed && b.agrees(p) {
		p.agreed = true
		b.polls.schedule(p, b.now+agreeDelay)
	}
}

func (b *Balancer) agrees(p *pin) bool {
	n := b.note(p.bin)
	return p.want == role(n.dip) && p.want.pins() && n.next == n.dip && n.flags&(binInstalled|binMoving) == binInstalled
}

// unpin drops a pin that is not needed. Its counter stays if the entry is under test.
func (b *Balancer) unpin(p *pin) {
	if wantsTest(b.metaOf(p)) && len(b.tests) < b.mctLimit()/testShare {
		b.request(p, counter)
	} else {
		b.request(p, absent)
	}
}

func (b *Balancer) readHits() {
	if len(b.polls) == 0 || b.givesWay(b.polls[0].due) {
		return
	}
	for range b.allowance() {
		switch p := b.polls.next(b.now); {
		case p == nil:
			return
		case p.job == b.serial:
		case p.agreed && b.agrees(p):
			b.unpin(p)
		case p.want != p.have:
			b.request(p, p.want)
		case p.have != absent:
			p.agreed = false
			b.job.Hits = append(b.job.Hits, p.sig)
		}
	}
}

// observe takes a reading of a record's counter.
func (b *Balancer) observe(p *pin, hits uint64) {
	if p == nil || p.doomed {
		return
	}
	c, m := b.find(p.v, p.bin, p.sig), b.metaOf(p)
	patience := p.v.patience(m)
	if m.state() == Closing {
		patience = b.global.CloseLinger
	}
	// A target may keep a counter when its entry is modified, or start it again.
	alive := hits != p.hits && (p.known || hits != 0 && p.readAt != 0)
	// No packet can reach the counter until its VIP has been restored.
	if p.quiet = max(p.quiet, p.v.liveAt); alive || !p.known || !p.v.live() {
		p.quiet = b.now
	}
	// Packets that were on their way when a RST passed say nothing against it.
	revived := m.state() == UnderTest || m.is(reset) && p.readAt >= p.stirred+b.closeGrace()
	p.hits, p.known, p.readAt = hits, true, b.askedAt

	switch {
	case alive && revived:
		b.update(&c, b.proven(&c, m))
	case b.askedAt-p.quiet < patience:
		due := p.quiet + patience
		if m.state() != Closing {
			due = min(due, b.now+pollInterval(patience))
		} else if settled := p.stirred + b.closeGrace(); b.askedAt < settled {
			due = min(due, settled) // the reading that a revival is judged against
		}
		if p.index < 0 {
			b.polls.schedule(p, due)
		}
	case c.slot != nil:
		b.remove(&c)
	default:
		b.doom(p)
	}
}
