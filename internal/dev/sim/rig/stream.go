package rig

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// ackDelay is how long the target keeps a list that the agent has learned.
const ackDelay = 50 * time.Millisecond

// stream is the digests on their way up.
type stream struct {
	unacked []*list
	clearAt time.Duration // no list arrives before this
}

type list struct {
	events []pipeline.Event
	ackAt  time.Duration // zero until it is learned
}

// Stall keeps digests from the agent for d. They stay in order.
func (r *Rig) Stall(d time.Duration) { r.clearAt = max(r.clearAt, r.now+d) }

func (r *Rig) sendDigests() {
	if !r.connected {
		return
	}
	r.unacked = slices.DeleteFunc(r.unacked, func(l *list) bool { return l.ackAt != 0 && l.ackAt <= r.now })
	events := r.takeEvents()
	if len(events) == 0 {
		return
	}
	r.clearAt = max(r.clearAt, r.now+r.trip())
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
	r.sendList(r.clearAt-r.now, events)
	for i := range stragglers {
		r.sendList(r.clearAt-r.now+r.Dice.Between(0, r.Lag), stragglers[i:i+1])
	}
}

func (r *Rig) takeEvents() []pipeline.Event {
	events := make([]pipeline.Event, r.Target.Queued())
	r.Target.Free(r.Target.Events(events))
	return events
}

func (r *Rig) sendList(delay time.Duration, events []pipeline.Event) {
	l := &list{events: events}
	r.unacked = append(r.unacked, l)
	r.send(delay, func() {
		r.Balancer.Learn(r.now, events)
		if r.OnLearn != nil {
			r.OnLearn(events)
		}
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
	if err := r.Target.Release(p); err != nil {
		panic(err)
	}
	r.SendPunts()
}

func (r *Rig) resumeStream() {
	lists := r.unacked
	r.stream = stream{clearAt: r.now + r.Trip}
	if r.Forgetful {
		r.takeEvents()
		r.Target.Punts()
		return
	}
	for _, l := range lists {
		r.sendList(r.Trip, l.events)
	}
}
