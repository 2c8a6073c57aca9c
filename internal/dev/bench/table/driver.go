package table

import (
	"context"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/load"
)

// batchRounds makes batches of 4,096 events.
const (
	batchRounds = 4
	batchEvents = batchRounds * 4 * load.RoundSize
)

// subject is what is measured.
type subject interface {
	learn(now time.Duration, events []pipeline.Event)
	// poll expires entries. It passes the part that is to be timed to timed.
	poll(now time.Duration, timed func(func())) error
	// census counts the entries, and checks what else it can against the switch's counts.
	census(now time.Duration, want load.Stats) (open, closing int, err error)
}

// driver feeds a subject the switch's events in virtual time.
type driver struct {
	sw       *load.Switch
	subject  subject
	rate     float64 // connections a second
	interval time.Duration
	events   []pipeline.Event

	now     time.Duration
	rounds  int
	busy    time.Duration // the CPU time of the subject's calls
	longest time.Duration // of them, by the clock
}

func newDriver(sw *load.Switch, s subject, rate float64, interval time.Duration) *driver {
	return &driver{sw: sw, subject: s, rate: rate, interval: interval, events: make([]pipeline.Event, 2*batchEvents)}
}

func (d *driver) timed(call func()) {
	cpu, began := bench.CPUTime(0), time.Now()
	call()
	d.longest = max(d.longest, time.Since(began))
	d.busy += bench.CPUTime(0) - cpu
}

func (d *driver) feed(rounds int) {
	d.rounds += d.sw.Play(rounds, false)
	n := d.sw.Events(d.events)
	d.timed(func() { d.subject.learn(d.now, d.events[:n]) })
	d.sw.Free(n)
}

// ramp opens the connections at the times that make their ages right. There is
// nothing to expire yet, so it does not poll.
func (d *driver) ramp(ctx context.Context, r *bench.Run) error {
	for left := d.sw.RampLeft(); left > 0 && ctx.Err() == nil; left = d.sw.RampLeft() {
		d.feed(min(left, 2*batchRounds))
		d.now = time.Duration(float64(d.rounds) * load.RoundSize / d.rate * float64(time.Second))
		r.Reached(int(d.sw.Stats().Opened))
	}
	return ctx.Err()
}

func (d *driver) run(ctx context.Context, r *bench.Run, length time.Duration) error {
	for start := d.now; d.now < start+length && ctx.Err() == nil; {
		d.now += d.interval
		for due := int(d.now.Seconds() * d.rate / load.RoundSize); d.rounds < due; {
			d.feed(min(due-d.rounds, batchRounds))
		}
		if err := d.subject.poll(d.now, d.timed); err != nil {
			return err
		}
		r.Reached(int(d.now - start))
	}
	return ctx.Err()
}
