package sim

import (
	"time"

	"github.com/prism-lb/prism/internal/dev/sim/rig"
)

// faultKinds are what goes wrong. Each lasts a while, and several may overlap.
var faultKinds = []kind[func(*world)]{
	{"digests delayed", func(w *world) { w.Stall(w.Dice.Scale(10*time.Millisecond, 4*time.Second)) }},
	{"digests reordered", func(w *world) {
		w.Lag = w.Dice.Scale(time.Millisecond, 200*time.Millisecond)
		meanwhile(w, &w.Straggle, rig.Pick(w.Dice, 0.05, 0.5), 0)
	}},
	{"digests dropped", func(w *world) { meanwhile(w, &w.Loss, rig.Pick(w.Dice, 0.01, 0.1), 0) }},
	{"all digests dropped", func(w *world) {
		w.Loss = 1
		w.After(w.Dice.Scale(10*time.Millisecond, 3*time.Second), func() { w.Loss = 0 })
	}},
	{"writes refused", func(w *world) { meanwhile(w, &w.Refusal, rig.Pick(w.Dice, 0.02, 0.3), 0) }},
	{"mct_limit lowered", func(w *world) {
		meanwhile(w, &w.global.MCTLimit, 1+w.Dice.IntN(12), w.pinLimit)
		w.configure()
	}},
	{"MCT shrunk", func(w *world) {
		meanwhile(w, &w.PinRoom, 1+w.Dice.IntN(12), 0)
		w.measureRoom()
	}},
	{"SCT full", func(w *world) {
		meanwhile(w, &w.global.MaxConnections, 1+w.Dice.IntN(30), 0)
		w.configure()
	}},
	{"link broken", func(w *world) { w.outage(w.Disconnect) }},
	{"agent killed", func(w *world) { w.kill(false, false) }},
	{"agent killed, state lost", func(w *world) {
		table := w.Dice.Chance(0.7)
		w.kill(table, !table || w.Dice.Chance(0.6))
	}},
	{"target restarted", func(w *world) {
		w.outage(func() {
			w.wipes = append(w.wipes, w.Now())
			w.WipeTarget()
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

// measureRoom keeps a record of the MCT's size, and of all that may want a place in it.
func (w *world) measureRoom() {
	size := w.capacity.Pins
	for _, limit := range []int{w.global.MCTLimit, w.PinRoom} {
		if limit > 0 {
			size = min(size, limit)
		}
	}
	limit := w.global.MaxConnections
	w.rooms = append(w.rooms, room{w.Now(), size, w.Entries(), limit > 0 && w.Entries() >= limit})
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
		}
		if loseCheckpoint {
			w.LoseCheckpoint()
		}
	})
}

// outage parts agent and target in some way, and brings them together again later.
func (w *world) outage(part func()) {
	if w.Connected() {
		w.outages = append(w.outages, period{w.Now(), never})
	}
	part()
	w.After(w.Dice.Scale(5*time.Millisecond, 2*w.idle), w.reunite)
}

func (w *world) reunite() {
	if w.Connected() {
		return
	}
	w.logf("connect")
	w.outages[len(w.outages)-1].to = w.Now()
	if w.Balancer == nil {
		if w.Start(); w.Dice.Chance(0.5) {
			w.configure()
		} else {
			w.After(w.Dice.Scale(time.Millisecond, 500*time.Millisecond), w.configure)
		}
	}
	w.Connect()
}
