package rig

import (
	"container/heap"
	"time"
)

// Clock is virtual time. The zero Clock stands at zero, with nothing to do.
type Clock struct {
	now    time.Duration
	timers timers
	serial uint64
}

// Now returns the time.
func (c *Clock) Now() time.Duration { return c.now }

// After has f called d from now. Calls that are due together keep their order.
func (c *Clock) After(d time.Duration, f func()) {
	c.serial++
	heap.Push(&c.timers, &timer{c.now + max(d, 0), c.serial, f})
}

// RunUntil makes the calls that are due by t, and leaves the clock there.
func (c *Clock) RunUntil(t time.Duration) {
	for len(c.timers) > 0 && c.timers[0].at <= t {
		next := heap.Pop(&c.timers).(*timer)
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

type timers []*timer

func (t timers) Len() int      { return len(t) }
func (t timers) Swap(i, j int) { t[i], t[j] = t[j], t[i] }
func (t *timers) Push(x any)   { *t = append(*t, x.(*timer)) }

func (t timers) Less(i, j int) bool {
	return t[i].at < t[j].at || t[i].at == t[j].at && t[i].serial < t[j].serial
}

func (t *timers) Pop() any {
	last := (*t)[len(*t)-1]
	*t = (*t)[:len(*t)-1]
	return last
}
