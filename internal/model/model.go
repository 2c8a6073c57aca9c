// Package model is the pipeline of p4/prism.p4 in plain Go, for tests and
// simulation. It is deterministic, and reads no clock: each packet comes with
// the time. Its memory grows with what is used, so a new one costs little.
package model

import (
	"cmp"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/pipeline"
)

// Options describe a Plane. Any size left zero is the P4 program's, or ample.
type Options struct {
	Capacity pipeline.Capacity
	// EventQueue bounds the events that are not yet freed. Reports of ordinary
	// packets may fill only half of it.
	EventQueue int
	// PuntQueue bounds the held SYNs that are not yet taken.
	PuntQueue int
	// OnRelease, if set, is told what became of each SYN given to Release.
	OnRelease func(Output)
}

// Plane is a pipeline.Plane.
type Plane struct {
	options Options
	wake    chan struct{}

	mu        sync.Mutex
	now       time.Duration // of the latest packet
	cookie    uint64
	hasCookie bool
	tables
	queues
}

var _ pipeline.Plane = (*Plane)(nil)

// queues hold what waits for the agent.
type queues struct {
	events   []pipeline.Event
	freed    int // events[:freed] are gone
	returned int // events[freed:returned] have been handed out
	punts    []pipeline.Punt
}

// New returns an empty Plane.
func New(o Options) *Plane {
	c, full := &o.Capacity, pipeline.FullCapacity()
	c.VIPs, c.DIPs, c.Bins = cmp.Or(c.VIPs, full.VIPs), cmp.Or(c.DIPs, full.DIPs), cmp.Or(c.Bins, full.Bins)
	c.Pins, c.Exempts = cmp.Or(c.Pins, full.Pins), cmp.Or(c.Exempts, full.Exempts)
	o.EventQueue, o.PuntQueue = cmp.Or(o.EventQueue, 1<<20), cmp.Or(o.PuntQueue, 1<<14)
	return &Plane{options: o, wake: make(chan struct{}, 1), tables: newTables()}
}

// Clear implements pipeline.Plane.
func (p *Plane) Clear() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tables, p.queues = newTables(), queues{}
	p.cookie, p.hasCookie = 0, false
	return nil
}

// Cookie implements pipeline.Plane.
func (p *Plane) Cookie() (uint64, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cookie, p.hasCookie
}

// SetCookie implements pipeline.Plane.
func (p *Plane) SetCookie(cookie uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cookie, p.hasCookie = cookie, true
	return nil
}

// Events implements pipeline.Plane.
func (p *Plane) Events(buf []pipeline.Event) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := copy(buf, p.events[p.returned:])
	p.returned += n
	return n
}

// Free implements pipeline.Plane.
func (p *Plane) Free(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.freed = min(p.freed+n, p.returned)
	if p.freed >= len(p.events)-p.freed {
		p.events = p.events[:copy(p.events, p.events[p.freed:])]
		p.freed, p.returned = 0, p.returned-p.freed
	}
}

// Rewind implements pipeline.Plane.
func (p *Plane) Rewind() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.returned = p.freed
}

// Queued returns the number of events that are not yet freed.
func (p *Plane) Queued() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.events) - p.freed
}

// Punts implements pipeline.Plane.
func (p *Plane) Punts() []pipeline.Punt {
	p.mu.Lock()
	defer p.mu.Unlock()
	punts := p.punts
	p.punts = nil
	return punts
}

// Wake implements pipeline.Plane.
func (p *Plane) Wake() <-chan struct{} { return p.wake }

// Release implements pipeline.Plane. The SYN passes at the time of the latest packet.
func (p *Plane) Release(punt pipeline.Punt) error {
	p.mu.Lock()
	out := p.process(punt.Port, punt.Frame, true)
	p.mu.Unlock()
	if p.options.OnRelease != nil {
		p.options.OnRelease(out)
	}
	return nil
}

func (p *Plane) report(e pipeline.Event) {
	room := p.options.EventQueue
	if e.Kind >= pipeline.Data {
		room /= 2
	}
	if len(p.events)-p.freed < room {
		p.events = append(p.events, e)
	}
}

func (p *Plane) punt(punt pipeline.Punt) bool {
	if len(p.punts) >= p.options.PuntQueue {
		return false
	}
	p.punts = append(p.punts, punt)
	select {
	case p.wake <- struct{}{}:
	default:
	}
	return true
}
