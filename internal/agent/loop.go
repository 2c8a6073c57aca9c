package agent

import (
	"context"
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/agent/source"
	"github.com/prism-lb/prism/internal/agent/statedir"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/sonic/statedb"
)

const (
	// maxPeriod is the longest time between steps, and that of an agent with no connections.
	maxPeriod = 100 * time.Millisecond
	// turnTime is how long events are read before a move gets its next step.
	turnTime = time.Millisecond
	// While events queue, they get learnShare times what the last step took beyond
	// usualStep, if that is more. Lost events make steps slow, which must not lose more.
	learnShare = 3
	usualStep  = 3 * time.Millisecond
	// The next job goes ahead of queued events, unless there are longQueue batches of them.
	longQueue = 32
	// After being away for stallTime, the loop reads events for up to catchUpTime
	// before the timers may take any of them for lost.
	stallTime   = 2 * maxPeriod
	catchUpTime = 2 * time.Second
	// A batch of backlogSize events is likely to have another behind it, which
	// takes up to backlogWait to arrive.
	backlogSize = 1024
	backlogWait = 20 * time.Millisecond
	// finishTime is the longest that a stopping agent goes on, to leave no bin held.
	finishTime = 5 * time.Second
)

var errStopping = errors.New("the agent is stopping")

// session is the loop's end of one connection to the target. The zero session is none.
type session struct {
	events  <-chan *p4client.Batch
	punts   <-chan pipeline.Punt
	jobs    chan *core.Job
	results chan core.Result
}

// loop owns the core. Other goroutines use only do, nudge and news.
type loop struct {
	calls   chan func()
	stopped chan struct{}
	// news receives when something has happened that should be published at once.
	news chan struct{}

	core       *core.Balancer
	checkpoint *statedir.Saver
	epoch      time.Time
	tick       *time.Timer
	stepped    time.Duration // when the core last had its Step
	stepTook   time.Duration
	longest    time.Duration // pause in learning

	session
	inFlight bool
	adopted  bool
	idle     bool // the last view had no connections and no work, and nothing has come since
	source   *source.Snapshot
}

func newLoop(checkpoint *statedir.Saver, core *core.Balancer) *loop {
	return &loop{
		calls: make(chan func()), stopped: make(chan struct{}), news: make(chan struct{}, 1),
		core: core, checkpoint: checkpoint, epoch: time.Now(),
	}
}

func (l *loop) now() time.Duration { return time.Since(l.epoch) }

// do runs f on the loop's goroutine, and waits for it. Learning waits too, so f must be brief.
func (l *loop) do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case l.calls <- func() { f(); close(done) }:
		<-done
		return nil
	case <-l.stopped:
		return errStopping
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *loop) run(ctx context.Context) {
	defer close(l.stopped)
	l.tick = time.NewTimer(maxPeriod)
	defer l.tick.Stop()
	for ctx.Err() == nil {
		l.turn(ctx.Done())
	}
	finish, cancel := context.WithTimeout(context.WithoutCancel(ctx), finishTime)
	defer cancel()
	l.core.Stop()
	for l.step(); finish.Err() == nil && !l.core.Stopped(); {
		l.turn(finish.Done())
	}
	l.saveCheckpoint()
}

// turn waits for anything to happen, reads what else has queued, and steps the core.
func (l *loop) turn(cancel <-chan struct{}) {
	share := max(turnTime, learnShare*(l.stepTook-usualStep))
	urgent := false // the target may have work waiting for it
	select {
	case batch := <-l.events:
		l.learn(batch)
	case punt := <-l.punts:
		l.punt(punt)
	case result := <-l.results:
		l.done(result)
		urgent = true
	case call := <-l.calls:
		began := l.now()
		call()
		l.paused(began)
		urgent, share = true, max(share, learnShare*(l.now()-began))
	case <-l.tick.C:
	case <-cancel:
	}
	if l.now()-l.stepped > stallTime && l.events != nil {
		l.catchUp()
	}
	for end := l.now() + share; l.now() < end && (!urgent || len(l.events) >= longQueue); {
		wasInFlight := l.inFlight
		if !l.takeQueued() {
			break
		}
		urgent = urgent || wasInFlight && !l.inFlight
	}
	l.step()
	l.stepTook = l.now() - l.stepped
}

// takeQueued takes one thing from the target, and is false if nothing has queued.
func (l *loop) takeQueued() bool {
	select {
	case batch := <-l.events:
		l.learn(batch)
	case punt := <-l.punts:
		l.punt(punt)
	case result := <-l.results:
		l.done(result)
	default:
		return false
	}
	return true
}

// catchUp reads the events that are still queued in the target and on their way.
func (l *loop) catchUp() {
	deadline := l.now() + catchUpTime
	for more := true; more && l.now() < deadline; {
		select {
		case batch := <-l.events:
			more = len(batch.Events) >= backlogSize
			l.learn(batch)
			more = more || len(l.events) > 0
		case <-time.After(backlogWait):
			more = false
		}
	}
}

func (l *loop) learn(batch *p4client.Batch) {
	l.core.Learn(l.now(), batch.Events)
	batch.Ack()
	l.idle = false
}

func (l *loop) punt(p pipeline.Punt) {
	l.core.Punt(l.now(), p)
	l.idle = false
}

func (l *loop) done(r core.Result) {
	l.core.Done(l.now(), r)
	l.inFlight = false
}

func (l *loop) step() {
	l.stepped = l.now()
	l.core.Behind(l.stepped, len(l.events) > 0)
	if job := l.core.Step(l.stepped); job != nil {
		l.jobs <- job // has room: there is one job at a time
		l.inFlight = true
	}
	if !l.checkpoint.Busy() {
		l.saveCheckpoint()
	}
	period := maxPeriod
	if !l.idle && l.source != nil {
		// Events bring a step every poll interval, and waking for nothing is expensive.
		period = min(period, 2*l.source.Config.Global.PollInterval)
	}
	l.tick.Reset(period)
	l.paused(l.stepped)
}

// paused notes that learning has waited since began. Before the target is adopted there is none.
func (l *loop) paused(began time.Duration) {
	if l.events != nil && began >= l.stepped {
		l.longest = max(l.longest, l.now()-began)
	}
}

func (l *loop) saveCheckpoint() {
	if c, changed := l.core.Checkpoint(); changed {
		l.checkpoint.Put(func() any { return c })
	}
}

func (l *loop) announce() {
	l.idle = false
	l.nudge()
}

func (l *loop) nudge() {
	select {
	case l.news <- struct{}{}:
	default:
	}
}

// The rest are for use with do.

func (l *loop) configure(d *core.Desired, from *source.Snapshot) {
	l.core.Configure(l.now(), *d)
	l.source = from
	l.announce()
}

func (l *loop) attach(s session, tables pipeline.Snapshot) {
	l.core.Adopt(l.now(), tables)
	l.session, l.adopted = s, true
	l.stepped = l.now() // the core allows for a backlog after Adopt, and holds are to be lifted at once
	l.announce()
}

func (l *loop) detach() {
	// Not every target sends its events again.
	for end := l.now() + catchUpTime; l.now() < end && l.takeQueued(); {
	}
	l.core.Disconnect()
	l.session, l.inFlight = session{}, false
	l.announce()
}

func (l *loop) view() *report.View {
	select {
	case <-l.news: // this view has it
	default:
	}
	now := l.now()
	v := &report.View{
		At: time.Now(), Status: l.core.Status(now), Pins: l.core.Pins(now, statedb.MaxPinRows),
		Source: l.source, Adopted: l.adopted, Connected: l.jobs != nil, LongestPause: l.longest,
	}
	l.idle = v.Status.Entries+v.Status.Pins == 0 && !v.Updating()
	return v
}
