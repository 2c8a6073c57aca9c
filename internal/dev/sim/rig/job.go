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
	if !r.connected {
		return
	}
	r.Target.Advance(r.now)
	job := r.Balancer.Step(r.now)
	if job == nil {
		return
	}
	if r.OnJob != nil {
		r.OnJob(job)
	}
	for _, p := range job.Release {
		r.send(r.trip(), func() { r.release(p) })
	}

	order := make([]int, len(job.Writes))
	for i := range order {
		order[i] = i
	}
	if r.Jitter > 0 {
		r.Dice.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	}
	r.unapplied = slices.Clone(job.Writes)
	for i, from := range order {
		r.unapplied[i] = job.Writes[from]
	}

	var result core.Result
	at := r.trip()
	for _, i := range order {
		at += r.WriteTime + r.Dice.Between(0, r.Jitter/time.Duration(len(order)))
		r.send(at, func() {
			r.unapplied = r.unapplied[1:]
			if err := r.apply(job.Writes[i]); err != nil {
				if result.Writes == nil {
					result.Writes = make([]error, len(job.Writes))
				}
				result.Writes[i] = err
			}
		})
	}
	if len(order) > 0 && len(job.Counts)+len(job.Hits) > 0 {
		at += 2 * r.trip() // the reads are a call of their own
	}
	r.send(at, func() {
		result.Counts, result.Hits = must(r.Target.BinCounts(job.Counts)), must(r.Target.PinHits(job.Hits))
		r.send(r.trip(), func() {
			r.Balancer.Done(r.now, result)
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
	case errs != nil && errors.Is(errs[0], pipeline.ErrTableFull):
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
