package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
)

// faultKinds are what goes wrong. Each lasts a while, and several may overlap.
var faultKinds = []kind[func(*world)]{
	{"digests delayed", func(w *world) {
		w.Stall(w.Dice.Scale(10*time.Millisecond, 4*time.Second))
		if slices.Contains(w.faults, "all digests dropped") {
			w.behindAt = w.Now() + reaction // a SYN may wait for both, and its divert is then given up
		}
	}},
	{"one source delayed", func(w *world) {
		w.StallSource(w.Dice.IntN(w.plane.Sources), w.Dice.Scale(10*time.Millisecond, 2*time.Second))
	}},
	{"digests reordered", func(w *world) {
		meanwhile(w, &w.Lag, w.Dice.Scale(time.Millisecond, 500*time.Millisecond), w.link.Lag)
		meanwhile(w, &w.Straggle, rig.Pick(w.Dice, 0.05, 0.5), w.link.Straggle)
	}},
	{"digests dropped", func(w *world) { meanwhile(w, &w.Loss, rig.Pick(w.Dice, 0.01, 0.1), 0) }},
	{"all digests dropped", func(w *world) {
		w.Loss = 1
		w.After(w.Dice.Scale(10*time.Millisecond, 3*time.Second), func() { w.Loss = 0 })
	}},
	{"stray segments", func(w *world) {
		s, flags := rig.Pick(w.Dice, w.services...), rig.Pick(w.Dice, model.RST, model.RST, model.FIN|model.ACK, model.ACK)
		for range 1 + w.Dice.IntN(50) {
			w.Send(model.Segment{From: w.newHost(s), To: s.vip(), Flags: flags, Source: w.anySource()})
		}
	}},
	{"agent slow", func(w *world) { meanwhile(w, &w.LearnRate, rig.Pick(w.Dice, 5.0, 30), w.link.LearnRate) }},
	{"writes refused", func(w *world) { meanwhile(w, &w.Refusal, rig.Pick(w.Dice, 0.02, 0.3), 0) }},
	{"mct_limit lowered", func(w *world) {
		meanwhile(w, &w.settings.MCTLimit, 1+w.Dice.IntN(12), w.global.MCTLimit)
		w.configure()
	}},
	{"MCT shrunk", func(w *world) { meanwhile(w, &w.PinRoom, 1+w.Dice.IntN(12), 0) }},
	{"SCT full", func(w *world) {
		meanwhile(w, &w.settings.MaxConnections, 1+w.Dice.IntN(20), 0)
		w.configure()
	}},
	{"link broken", func(w *world) { w.outage(w.Disconnect) }},
	{"agent paused", func(w *world) { w.pause(w.Dice.Scale(100*time.Millisecond, w.idle)) }},
	{"agent stopped", (*world).stop},
	{"agent killed", func(w *world) { w.kill(false, false) }},
	{"agent killed, state lost", func(w *world) {
		table := w.Dice.Chance(0.7)
		w.kill(table, !table || w.Dice.Chance(0.6))
	}},
	{"target restarted", func(w *world) {
		w.outage(func() {
			w.WipeTarget()
			for _, c := range w.live {
				c.wipedAt = min(c.wipedAt, w.Now())
			}
		})
	}},
}

func (w *world) startFaults() {
	if len(w.faults) == 0 {
		return
	}
	w.every(w.faultGap, func() {
		k := oneOf(w.Dice, faultKinds, w.faults)
		strike := func() {
			if w.storming {
				w.note("fault: " + k.name)
				k.do(w)
			}
		}
		if w.Dice.Chance(0.5) {
			strike()
		} else {
			w.aimedFault = strike
		}
	})
}

func (w *world) pause(d time.Duration) {
	if w.Connected() && !w.Paused() {
		w.outages = append(w.outages, period{w.Now(), w.Now() + d})
		w.Pause(d)
	}
}

// stop ends the agent cleanly, which must leave no bin held.
func (w *world) stop() {
	agent := w.Balancer
	if !w.Connected() || w.stopping == agent {
		return
	}
	agent.Stop()
	w.stopping = agent
	var check func()
	began := w.Now()
	check = func() {
		switch {
		case w.Balancer != agent:
		case !agent.Stopped() && w.Now() > w.afterUptime(max(began, w.refusedAt), 2*time.Second):
			w.fail(errors.New("the agent does not stop"))
		case !agent.Stopped():
			w.After(5*time.Millisecond, check)
		default:
			if s, _ := w.Target.Snapshot(); w.Connected() && slices.ContainsFunc(s.Bins, func(b pipeline.Bin) bool { return b.Hold }) {
				w.fail(errors.New("a clean stop has left a bin held"))
			}
			w.Save()
			w.kill(false, false)
		}
	}
	check()
}

func (w *world) kill(loseTable, loseCheckpoint bool) {
	if w.Balancer == nil {
		return
	}
	w.outage(func() {
		if w.Dice.Chance(0.8) {
			w.Save()
		}
		_, unsaved := w.Balancer.Checkpoint()
		k := kill{w.Now(), loseTable, loseCheckpoint || unsaved}
		w.kills = append(w.kills, k)
		w.logf("kill %+v", k)
		if w.Kill(); loseTable {
			w.LoseTable()
			for _, c := range w.conns {
				c.unknownAt = w.Now()
			}
		}
		if loseCheckpoint {
			w.LoseCheckpoint()
		}
	})
}

// outage parts agent and target in some way, and brings them together again later.
func (w *world) outage(part func()) {
	if w.Paused() {
		w.outages[len(w.outages)-1].to = never
	} else if w.Connected() {
		w.outages = append(w.outages, period{w.Now(), never})
	}
	part()
	w.After(w.Dice.Scale(5*time.Millisecond, w.idle), w.reunite)
}

func (w *world) reunite() {
	if w.Connected() {
		return
	}
	w.logf("connect")
	w.outages[len(w.outages)-1].to = w.Now()
	if w.Balancer == nil {
		w.configuredAt = never
		if w.Start(); w.Dice.Chance(0.5) {
			w.configure()
		} else {
			w.After(w.Dice.Scale(time.Millisecond, 500*time.Millisecond), w.configure)
		}
	}
	w.Connect()
}
