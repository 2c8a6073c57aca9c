package agent

import (
	"context"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/p4client"
)

// serve has the core adopt a target, and runs its jobs until the connection ends.
func (a *agent) serve(ctx context.Context, t *p4client.Target, state linkState) error {
	tables, err := t.Snapshot(ctx)
	if err != nil {
		return err
	}
	s := session{t.Events(), t.Punts(), make(chan *core.Job, 1), make(chan core.Result, 1)}
	if err := a.loop.do(ctx, func() { a.loop.attach(s, tables) }); err != nil {
		return err
	}
	defer func() {
		a.link.set(linkState{address: state.address})
		_ = a.loop.do(context.WithoutCancel(ctx), a.loop.detach) // fails only once the loop has stopped
	}()
	if t.Loaded() {
		a.log.Infof("connected to %s, and loaded the pipeline", state.address)
	} else {
		a.log.Infof("connected to %s, and adopted its %d VIPs and %d pins", state.address, len(tables.VIPs), len(tables.Pins))
	}
	state.target = t
	a.link.set(state)
	for {
		select {
		case job := <-s.jobs:
			result, err := runJob(ctx, t, job)
			if err != nil {
				return err
			}
			s.results <- result
		case <-t.Done():
			return t.Err()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func runJob(ctx context.Context, t *p4client.Target, job *core.Job) (r core.Result, err error) {
	if len(job.Release) > 0 {
		err = t.Release(ctx, job.Release)
	}
	if err == nil && len(job.Writes) > 0 {
		r.Writes, err = t.Write(ctx, job.Writes)
	}
	if err == nil && len(job.Counts) > 0 {
		r.Counts, err = t.BinCounts(ctx, job.Counts)
	}
	if err == nil && len(job.Hits) > 0 {
		r.Hits, err = t.PinHits(ctx, job.Hits)
	}
	return r, err
}
