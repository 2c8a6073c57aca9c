package rig

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// MaxSources is the most that a target may have.
const MaxSources = 3

// ackDelay is how long the target keeps a list that the agent has learned.
const ackDelay = 50 * time.Millisecond

// stream is the digests on their way up.
type stream struct {
	unacked []*list
	clearAt [MaxSources]time.Duration // no list of a source arrives before this
	credit  float64                   // events that the agent may still take
	behind  bool
}

type list struct {
	events []pipeline.Event
	ackAt  time.Duration // zero until it is learned
}

// Stall keeps digests from the agent for d. They stay in order.
func (r *Rig) Stall(d time.Duration) {
	for source := range r.clearAt {
		r.StallSource(source, d)
	}
}

// StallSource is Stall for one source.
func (r *Rig) StallSource(source int, d time.Duration) {
	r.clearAt[source] = max(r.clearAt[source], r.now+d)
}

// DelayQueued sends the events that the target has queued d late, so that later ones overtake them.
func (r *Rig) DelayQueued(d time.Duration) { r.sendList(d, r.takeEvents(r.Target.Queued())) }

// IsBehind reports whether the agent has left events in the target's queue.
func (r *Rig) IsBehind() bool { return r.behind }

func (r *Rig) sendDigests() {
	if !r.connected {
		return
	}
	r.unacked = slices.DeleteFunc(r.unacked, func(l *list) bool { return l.ackAt != 0 && l.ackAt <= r.now })
	n := r.Target.Queued()
	if r.behind = false; r.LearnRate > 0 {
		r.credit = min(r.credit, 1) + r.LearnRate*r.Poll.Seconds()
		r.behind, n = n > int(r.credit), min(n, int(r.credit))
		r.credit -= float64(n)
	}
	if n == 0 {
		return
	}
	events := r.takeEvents(n)
	for source := 1; source < r.Plane.Sources; source++ {
		var own []pipeline.Event
		events = slices.DeleteFunc(events, func(e pipeline.Event) bool {
			if int(e.Source) == source {
				own = append(own, e)
			}
			return int(e.Source) == source
		})
		r.sendFrom(source, own)
	}
	r.sendFrom(0, events)
}

func (r *Rig) sendFrom(source int, events []pipeline.Event) {
	if len(events) == 0 {
		return
	}
	r.StallSource(source, r.trip())
	delay := r.clearAt[source] - r.now
	var stragglers []pipeline.Event
	if r.Loss > 0 || r.Straggle > 0 {
		events = slices.DeleteFunc(events, func(e pipeline.Event) bool {
			if r.Dice.Chance(r.Straggle) {
				stragglers = append(stragglers, e)
				return true
			}
			return r.Dice.Chance(r.Loss)
		})
	}
	r.sendList(delay, events)
	for i := range stragglers {
		r.sendList(delay+r.Dice.Between(0, r.Lag), stragglers[i:i+1])
	}
}

func (r *Rig) takeEvents(n int) []pipeline.Event {
	events := make([]pipeline.Event, n)
	r.Target.Free(r.Target.Events(events))
	return events
}

func (r *Rig) sendList(delay time.Duration, events []pipeline.Event) {
	l := &list{events: events}
	r.unacked = append(r.unacked, l)
	r.send(delay, func() {
		if r.OnLearn != nil {
			r.OnLearn(events)
		}
		r.Balancer.Learn(r.now, events)
		l.ackAt = r.now + ackDelay
		r.step()
	})
}

// SendPunts sends up the SYNs that the target has held. They overtake digests.
func (r *Rig) SendPunts() {
	if !r.connected {
		return
	}
	for _, p := range r.Target.Punts() {
		if r.Core.Without&core.PinTrap != 0 && !r.holds(p.Bin) {
			r.release(p) // half of that safeguard is the target's
			continue
		}
		r.send(r.trip(), func() {
			r.Balancer.Punt(r.now, p)
			r.step()
		})
	}
}

func (r *Rig) holds(bin pipeline.BinID) bool {
	e, _ := r.Target.Lookup(pipeline.Bin{ID: bin})
	entry, _ := e.(pipeline.Bin)
	return entry.Hold
}

func (r *Rig) release(p pipeline.Punt) {
	r.Target.Advance(r.now)
	if err := r.Target.Release(p); err != nil {
		panic(err)
	}
	r.SendPunts()
}

func (r *Rig) resumeStream() {
	lists := r.unacked
	r.stream = stream{}
	r.Stall(r.Trip)
	if r.Forgetful {
		r.takeEvents(r.Target.Queued())
		r.Target.Punts()
		return
	}
	for _, l := range lists {
		r.sendList(r.Trip, l.events)
	}
}
