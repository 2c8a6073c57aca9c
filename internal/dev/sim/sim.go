// Package sim tests the core's promise by simulation. A seed decides the traffic,
// the operator's changes and the faults. The real core and the model of the
// pipeline live through them in virtual time, beside a record of where each
// connection began that owes nothing to the core.
//
// A run asks three questions. Does the core's premise hold after every step? Does any
// connection that keeps the terms in terms.go change server? And does everything
// happen in the time that liveness.go allows?
package sim

import (
	"fmt"
	"io"
	"runtime/debug"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
)

// Options describe a run, apart from its seed.
type Options struct {
	Without core.Safeguard
	// Trace, if set, takes a line for everything that happens.
	Trace io.Writer
}

// Tally counts what happened in a run, by name.
type Tally map[string]int

// Broken is the failure of a run in which the promise was not kept.
type Broken struct{ what string }

func (b Broken) Error() string { return b.what }

// world is one run.
type world struct {
	*rig.Rig
	scenario
	record
	aiming
	trace io.Writer
	tally Tally
	err   error

	settings config.Global // as they are now
	services []*service
	stopping *core.Balancer // an agent that has been told to stop
	storming bool           // faults, changes and new clients come
	closing  bool           // every client is to finish
	threads  []*thread
	running  int // threads that have not returned
	hosts    uint32
}

// Run plays one seed, and returns the first thing that went wrong.
func Run(seed uint64, o Options) (tally Tally, err error) {
	dice := rig.NewDice(seed)
	return play(dice, newScenario(dice), o, func(w *world) {
		w.openServices()
		w.startChanges()
		w.startFaults()
		w.startTraffic()
	})
}

// play runs a scenario that start sets going.
func play(dice rig.Dice, c scenario, o Options, start func(*world)) (tally Tally, err error) {
	w := &world{scenario: c, settings: c.global, record: newRecord(), trace: o.Trace, tally: Tally{}, storming: true}
	w.ambushes = map[pipeline.Signature]*thread{}
	c.plane.OnRelease = w.released
	w.Rig = rig.New(dice, rig.Options{
		Link:      c.link,
		Core:      core.Options{Seed: dice.Uint64(), Without: o.Without, OnRemove: w.removed},
		Plane:     c.plane,
		Forgetful: c.forgetful,
		OnStep:    w.checkPremise,
		OnLearn:   w.learned,
		OnWrite:   w.written,
		OnJob:     w.takeAim,
	})
	defer w.Close()
	defer func() {
		if p := recover(); p != nil {
			tally, err = w.tally, fmt.Errorf("at %v: panic: %v\n%s", w.Now(), p, debug.Stack())
		}
		w.stopThreads()
	}()
	if w.trace != nil {
		w.logf("%+v", w.scenario)
	}

	start(w)
	w.await(w.length, func() bool { return false })
	w.settle()
	return w.tally, w.err
}

// await runs until done, a failure or the limit, and reports whether it was done.
// About once a second it has the core check itself.
func (w *world) await(limit time.Duration, done func() bool) bool {
	for end := w.Now() + limit; w.err == nil && w.Now() < end; {
		w.Run(max(time.Second, 10*w.Poll))
		w.Save()
		if w.checkServing(); w.Connected() {
			if err := w.Balancer.Check(); err != nil {
				w.fail(fmt.Errorf("the core's own check: %w", err))
			}
		}
		if done() {
			return true
		}
	}
	return false
}

// every calls f at random, once in mean on average, for as long as the storm lasts.
func (w *world) every(mean time.Duration, f func()) {
	w.After(w.Dice.Gap(1/mean.Seconds()), func() {
		if w.storming {
			f()
			w.every(mean, f)
		}
	})
}

func (w *world) fail(err error) {
	if w.err == nil {
		w.err = fmt.Errorf("at %v: %w", w.Now(), err)
		w.logf("FAILED: %v", err)
	}
}

// note counts and traces an occurrence.
func (w *world) note(name string, details ...any) {
	w.tally[name]++
	if w.trace != nil {
		w.logf("%s %v", name, details)
	}
}

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		_, _ = fmt.Fprintf(w.trace, "%11.6f %s\n", w.Now().Seconds(), fmt.Sprintf(format, args...))
	}
}

var kindNames = [...]string{
	pipeline.SYN: "SYN", pipeline.HeldSYN: "held SYN", pipeline.SYNACK: "SYN-ACK",
	pipeline.ClientFIN: "client FIN", pipeline.ServerFIN: "server FIN",
	pipeline.ClientRST: "client RST", pipeline.ServerRST: "server RST",
	pipeline.Data: "data", pipeline.Handshake: "handshake",
}
