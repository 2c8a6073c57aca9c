package model

import "github.com/prism-lb/prism/internal/dataplane/pipeline"

// queues hold what waits for the agent.
type queues struct {
	events   []pipeline.Event
	freed    int // events[:freed] are gone
	returned int // events[freed:returned] have been handed out
	punts    []pipeline.Punt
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
	out := p.process(p.releasedPass(punt))
	p.mu.Unlock()
	if p.options.OnRelease != nil {
		p.options.OnRelease(out)
	}
	return nil
}

func (p *Plane) report(e pipeline.Event) {
	if len(p.events)-p.freed < e.Kind.QueueRoom(p.options.EventQueue) {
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
