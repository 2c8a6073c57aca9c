package rig

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

var errRefused = errors.New("refused by the simulated target")

// step lets the core run its timers, and starts its next job.
func (r *Rig) step() {
	if !r.connected || r.Paused() {
		return
	}
	r.Balancer.Behind(r.now, r.behind)
	job := r.Balancer.Step(r.now)
	if r.OnStep != nil {
		r.OnStep()
	}
	if job == nil {
		return
	}
	if r.OnJob != nil {
		r.OnJob(job)
	}
	for _, p := range job.Release {
		r.send(r.trip(), func() { r.release(p) })
	}

	r.unapplied, r.job, r.result = r.Dice.Perm(len(job.Writes)), job, core.Result{}
	if r.Jitter == 0 {
		slices.Sort(r.unapplied)
	}
	r.send(r.trip(), r.continueJob)
}

// continueJob takes the job in flight on by one write, or does its reads.
func (r *Rig) continueJob() {
	job := r.job
	if len(r.unapplied) > 0 {
		r.send(r.WriteTime+r.Dice.Between(0, r.Jitter/time.Duration(len(job.Writes))), func() {
			i := r.unapplied[0]
			r.unapplied = r.unapplied[1:]
			if err := r.apply(job.Writes[i]); err != nil {
				if r.result.Writes == nil {
					r.result.Writes = make([]error, len(job.Writes))
				}
				r.result.Writes[i] = err
			}
			r.continueJob()
		})
		return
	}
	var delay time.Duration
	if len(job.Writes) > 0 && len(job.Counts)+len(job.Hits) > 0 {
		delay = 2 * r.trip() // the reads are a call of their own
	}
	r.send(delay, func() {
		r.result.Counts, r.result.Hits = must(r.Target.BinCounts(job.Counts)), must(r.Target.PinHits(job.Hits))
		r.send(r.trip(), func() {
			r.Balancer.Done(r.now, r.result)
			r.step()
		})
	})
}

func (r *Rig) apply(u pipeline.Update) error {
	err := r.write(u)
	if r.OnWrite != nil {
		r.OnWrite(u, err)
	}
	return err
}

// write makes an update idempotent, as the agent's driver does.
func (r *Rig) write(u pipeline.Update) error {
	if r.Dice.Chance(r.Refusal) {
		return errRefused
	}
	r.Target.Advance(r.now)
	_, err := r.Target.Lookup(u.Entry)
	exists := err == nil
	_, isPin := u.Entry.(pipeline.Pin)
	switch {
	case u.Op == pipeline.Delete && !exists:
		return nil
	case u.Op == pipeline.Insert && exists:
		u.Op = pipeline.Modify
	case u.Op == pipeline.Insert && isPin && r.PinRoom > 0 && r.pins >= r.PinRoom:
		return pipeline.ErrTableFull
	}
	errs := r.Target.Write([]pipeline.Update{u})
	switch {
	case errs != nil && (errors.Is(errs[0], pipeline.ErrTableFull) || errors.Is(errs[0], pipeline.ErrLapsed)):
		return errs[0]
	case errs != nil:
		panic(fmt.Errorf("the core wrote %+v: %w", u, errs[0]))
	case isPin && u.Op == pipeline.Insert:
		r.pins++
	case isPin && u.Op == pipeline.Delete:
		r.pins--
	}
	return nil
}
