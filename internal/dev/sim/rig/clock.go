package rig

import (
	"time"
)

// Clock is virtual time. The zero Clock stands at zero, with nothing to do.
type Clock struct {
	now    time.Duration
	timers []timer // a binary heap
	serial uint64
}

// Now returns the time.
func (c *Clock) Now() time.Duration { return c.now }

// After has f called d from now. Calls that are due together keep their order.
func (c *Clock) After(d time.Duration, f func()) {
	c.serial++
	t, i := timer{c.now + max(d, 0), c.serial, f}, len(c.timers)
	for c.timers = append(c.timers, t); i > 0 && t.before(&c.timers[(i-1)/2]); i = (i - 1) / 2 {
		c.timers[i] = c.timers[(i-1)/2]
	}
	c.timers[i] = t
}

// RunUntil makes the calls that are due by t, and leaves the clock there.
func (c *Clock) RunUntil(t time.Duration) {
	for len(c.timers) > 0 && c.timers[0].at <= t {
		next := c.pop()
		c.now = next.at
		next.call()
	}
	c.now = max(c.now, t)
}

// Run is RunUntil d from now.
func (c *Clock) Run(d time.Duration) { c.RunUntil(c.now + d) }

type timer struct {
	at     time.Duration
	serial uint64
	call   func()
}

func (t *timer) before(u *timer) bool { return t.at < u.at || t.at == u.at && t.serial < u.serial }

// pop does what container/heap would, without its allocation: a run is mostly timers.
func (c *Clock) pop() timer {
	first, end := c.timers[0], len(c.timers)-1
	last, i := c.timers[end], 0
	for child := 1; child < end; i, child = child, 2*child+1 {
		if child+1 < end && c.timers[child+1].before(&c.timers[child]) {
			child++
		}
		if last.before(&c.timers[child]) {
			break
		}
		c.timers[i] = c.timers[child]
	}
	c.timers[i] = last
	c.timers = c.timers[:end]
	return first
}
