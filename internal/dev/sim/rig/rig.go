// Package rig runs the real core against the model of the pipeline, in virtual
// time. It stands in for the agent's loop and for P4Runtime, with their delays and
// their faults. The simulator and the experiments supply the traffic.
package rig

import (
	"encoding/json"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
)

// Link is how agent and target reach one another. It may change at any time.
type Link struct {
	Poll      time.Duration // between lists of digests, and between the core's steps
	Trip      time.Duration // of any message, one way
	WriteTime time.Duration // of each update

	// LearnRate, unless zero, is how many events the agent takes a second. The rest wait in the target.
	LearnRate float64

	// Jitter is the most that a message is delayed by. With any, a job's writes
	// are applied in any order, and its released SYNs may come after them.
	Jitter time.Duration
	// Straggle is the share of digests that others overtake, by up to Lag.
	Straggle float64
	Lag      time.Duration
	Loss     float64 // the share of digests that are dropped
	Refusal  float64 // the share of writes that fail
	// PinRoom, unless zero, is the occupancy at which the MCT says that it is full.
	PinRoom int
}

// Options describe a Rig.
type Options struct {
	Link
	Core  core.Options
	Plane model.Options
	// Forgetful makes the target drop the events and SYNs that no agent took, as
	// BMv2 does. Otherwise it sends again whatever was not acknowledged.
	Forgetful bool

	// These watch the run, and may be nil. OnJob sees a job before the target does.
	OnStep  func()
	OnJob   func(*core.Job)
	OnLearn func([]pipeline.Event)
	OnWrite func(pipeline.Update, error)
}

// Rig is an agent and its target.
type Rig struct {
	Clock
	Options
	Dice     Dice
	Target   *model.Plane
	Balancer *core.Balancer // nil while no agent runs

	table      *sct.Table
	checkpoint *core.Checkpoint

	connected bool
	resumeAt  time.Duration // the agent is paused until then
	session   int           // counts connections, so that a message dies with its own
	stream
	job       *core.Job
	result    core.Result
	unapplied []int // the job's writes that are still to come
	pins      int   // in the target's MCT
}

// New returns a Rig whose agent is about to connect to an empty target. Close it.
func New(dice Dice, o Options) *Rig {
	r := &Rig{Options: o, Dice: dice, Target: model.New(o.Plane), table: sct.NewMemory()}
	r.Start()
	r.After(0, r.Connect)
	r.After(r.Poll, r.poll)
	return r
}

// Close frees the connection table.
func (r *Rig) Close() { _ = r.table.Close() } // unmapping memory does not fail

// Configure tells the agent what is wanted, if one runs.
func (r *Rig) Configure(d core.Desired) {
	if r.Balancer != nil {
		r.Balancer.Configure(r.now, d)
		r.step()
	}
}

// Send passes a segment through the target.
func (r *Rig) Send(s model.Segment) model.Outcome {
	out := r.Target.Send(r.now, s)
	if out.Verdict == model.Held {
		r.SendPunts()
	}
	return out
}

// Pause freezes the agent for d, with whatever it was about to send.
func (r *Rig) Pause(d time.Duration) { r.resumeAt = max(r.resumeAt, r.now+d) }

// Paused reports whether the agent is frozen.
func (r *Rig) Paused() bool { return r.now < r.resumeAt }

func (r *Rig) poll() {
	if !r.Paused() {
		r.sendDigests()
		r.SendPunts()
		r.step()
	}
	r.After(r.Poll, r.poll)
}

// Save stores the core's checkpoint, if it has a new one.
func (r *Rig) Save() {
	if r.Balancer == nil {
		return
	}
	if c, changed := r.Balancer.Checkpoint(); changed {
		r.checkpoint = c
	}
}

// Connected reports whether an agent has adopted the target.
func (r *Rig) Connected() bool { return r.connected }

// Connect has the agent adopt the target.
func (r *Rig) Connect() {
	if r.connected || r.Balancer == nil {
		return
	}
	r.connected = true
	r.Balancer.Adopt(r.now, must(r.Target.Snapshot()))
	r.resumeStream()
	r.step()
}

// Disconnect breaks the link. Any part of the job in flight may still be applied.
func (r *Rig) Disconnect() {
	if !r.connected {
		return
	}
	r.connected, r.resumeAt = false, 0
	r.session++
	for _, i := range r.unapplied {
		if r.Dice.Chance(0.5) {
			_ = r.apply(r.job.Writes[i]) // nobody is left to hear of it
		}
	}
	r.unapplied = nil
	r.Balancer.Disconnect()
}

// Kill ends the agent, which leaves its table and its last saved checkpoint.
func (r *Rig) Kill() {
	r.Disconnect()
	r.Balancer = nil
}

// LoseTable deletes a dead agent's connection table.
func (r *Rig) LoseTable() {
	r.Close()
	r.table = sct.NewMemory()
}

// LoseCheckpoint deletes a dead agent's checkpoint.
func (r *Rig) LoseCheckpoint() { r.checkpoint = nil }

// Start runs a new agent, which is neither configured nor connected yet.
func (r *Rig) Start() {
	var saved *core.Checkpoint
	if r.checkpoint != nil {
		if err := json.Unmarshal(must(json.Marshal(r.checkpoint)), &saved); err != nil {
			panic(err)
		}
	}
	r.Balancer = core.New(r.table, saved, r.Core)
}

// WipeTarget restarts the target, which comes back empty and unconnected.
func (r *Rig) WipeTarget() {
	r.unapplied = nil
	r.Disconnect()
	r.Target, r.stream, r.pins = model.New(r.Plane), stream{}, 0
}

// send has f called after d, unless the link breaks first. A pause puts it off.
func (r *Rig) send(d time.Duration, f func()) {
	session := r.session
	r.After(d, func() {
		switch {
		case r.session != session:
		case r.Paused():
			r.send(r.resumeAt-r.now, f)
		default:
			f()
		}
	})
}

func (r *Rig) trip() time.Duration { return r.Trip + r.Dice.Between(0, r.Jitter) }

// must is for calls that fail only if the core or the model has a bug.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Entries returns the size of the connection table.
func (r *Rig) Entries() int { return r.table.Total() }

// Pins returns the occupancy of the target's MCT.
func (r *Rig) Pins() int { return r.pins }
