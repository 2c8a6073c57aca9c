package control

import (
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench"
)

// Update times so many drains under load, two a second: first at the target's
// own speed, and then with the target held to writeRate writes a second.
func Update(ctx context.Context, r *bench.Run, o Options, tables Tables, drains, writeRate int) error {
	if err := o.checkDrains(2 * drains); err != nil {
		return err
	}
	if writeRate < 1 {
		return fmt.Errorf("a write rate of %d: need at least 1", writeRate)
	}
	return withTables(ctx, r, o, tables, func(g *rig) error {
		if err := g.warmUp(ctx); err != nil {
			return err
		}
		if err := g.timeDrains(ctx, string(tables), 0, drains, 50); err != nil {
			return err
		}
		g.sw.LimitWrites(writeRate)
		if err := g.timeDrains(ctx, "slow_target", drains, drains, 450); err != nil {
			return err
		}
		_, err := g.finish(ctx)
		r.Add(bench.Figure("events_lost", float64(g.sw.Stats().Dropped), "").AtMost(0))
		return err
	})
}

func (g *rig) timeDrains(ctx context.Context, name string, first, n int, goalMS float64) error {
	g.run.Stage(n*int(updateInterval), "draining %d servers: %s", n, name)
	g.sw.TakeSamples()
	before, start := g.sw.Stats(), time.Now()
	times := make([]time.Duration, n)
	for i := range times {
		d, err := g.drain(ctx, first+i)
		if err != nil {
			return err
		}
		var done bool
		err = g.await(ctx, "a drain", 5*time.Millisecond, func() bool {
			times[i], done = d.took()
			return done || g.sw.Stats().Dropped > 0
		})
		if err != nil {
			return err
		}
		if !done {
			return fmt.Errorf("events were lost at %d connections a second, so bins wait to be relearned; lower --rate", g.Rate)
		}
		if err := g.sleepUntil(ctx, start, time.Duration(i+1)*updateInterval); err != nil {
			return err
		}
	}
	after, samples := g.sw.Stats(), g.sw.TakeSamples()
	g.run.Add(
		bench.Figure(name+"_drain_median", bench.Quantile(times, 0.5), "ms").AtMost(goalMS),
		bench.Figure(name+"_drain_max", bench.Quantile(times, 1), "ms"),
		bench.Figure(name+"_pins_per_drain", float64(after.Pinned-before.Pinned)/float64(n), ""),
		bench.Figure(name+"_syns_held", float64(len(samples.SYNHolds)), ""),
		bench.Figure(name+"_syn_hold_p99", bench.Quantile(samples.SYNHolds, 0.99), "ms").AtMost(20),
		bench.Figure(name+"_bin_hold_p99", bench.Quantile(samples.BinHolds, 0.99), "ms"),
	)
	return nil
}
