// Package model is the pipeline of p4/prism.p4 in plain Go, for tests and
// simulation. It is deterministic, and reads no clock: each packet comes with
// the time. Its memory grows with what is used, so a new one costs little.
package model

import (
	"cmp"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Options describe a Plane. Any size left zero is the P4 program's, or ample.
type Options struct {
	Capacity pipeline.Capacity
	// Sources is the number of pipes. They share the tables, and each numbers its own events.
	Sources int
	// FirstRelease makes it the first release's program, which has no pipeline.Features.
	FirstRelease bool
	// EventQueue bounds the events that are not yet freed.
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
	now       time.Duration // of the latest packet, or Advance
	cookie    uint64
	hasCookie bool
	tables
	queues
}

var _ pipeline.Plane = (*Plane)(nil)

// New returns an empty Plane.
func New(o Options) *Plane {
	c, full := &o.Capacity, pipeline.FullCapacity()
	c.VIPs, c.DIPs, c.Bins = cmp.Or(c.VIPs, full.VIPs), cmp.Or(c.DIPs, full.DIPs), cmp.Or(c.Bins, full.Bins)
	c.Pins, c.Exempts = cmp.Or(c.Pins, full.Pins), cmp.Or(c.Exempts, full.Exempts)
	o.EventQueue, o.PuntQueue = cmp.Or(o.EventQueue, 1<<20), cmp.Or(o.PuntQueue, 1<<14)
	o.Sources = max(o.Sources, 1)
	return &Plane{options: o, wake: make(chan struct{}, 1), tables: newTables()}
}

// Advance tells the time between packets, which the lease needs.
func (p *Plane) Advance(now time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.now = now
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
