package control

import (
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/model"
)

// Learn offers the agent connections at a steady rate while it drains two
// servers a second, on a target with room for so many pins.
func Learn(ctx context.Context, r *bench.Run, o Options, pins int) error {
	updates := int(o.Duration / updateInterval)
	if err := o.checkDrains(updates); err != nil {
		return fmt.Errorf("a duration of %v makes %w", o.Duration, err)
	}
	if pins < 1 {
		return fmt.Errorf("an MCT of %d entries: need at least 1", pins)
	}
	return withRig(ctx, r, o, model.New(model.Options{Capacity: pipeline.Capacity{Pins: pins}}), func(g *rig) error {
		if err := g.warmUp(ctx); err != nil {
			return err
		}
		r.Stage(int(o.Duration), "learning %d connections a second", o.Rate)
		g.sw.TakeSamples()
		before, m := g.sw.Stats(), g.meter()
		drains := make([]drain, updates)
		for i := range drains {
			var err error
			if drains[i], err = g.drain(ctx, i); err != nil {
				return err
			}
			if err := g.sleepUntil(ctx, m.start, time.Duration(i+1)*updateInterval); err != nil {
				return err
			}
		}
		after, elapsed, delays := g.sw.Stats(), time.Since(m.start), g.sw.TakeSamples().Delays
		agentCPU, ownCPU := m.percent()
		agent, err := g.finish(ctx)
		if err != nil {
			return err
		}
		_, peak, err := bench.Memory(g.pid())
		if err != nil {
			return err
		}
		finished := 0
		for _, d := range drains {
			if _, done := d.took(); done {
				finished++
			}
		}
		const eventsPerLife = 4
		learned := float64(after.Acknowledged-before.Acknowledged) / eventsPerLife
		r.Add(
			bench.Figure("connections_learned", learned/elapsed.Seconds(), "/s").AtLeast(1e6),
			bench.Figure("events_lost", float64(g.sw.Stats().Dropped), "").AtMost(0),
			bench.Figure("updates_finished", float64(finished), "").AtLeast(float64(updates)),
			bench.Figure("pins_written", float64(after.Pinned-before.Pinned), ""),
			bench.Figure("longest_pause_in_learning", float64(agent.LongestPause)/1000, "ms").AtMost(10),
			bench.Figure("event_delay_p99", bench.Quantile(delays, 0.99), "ms"),
			bench.Figure("event_delay_max", bench.Quantile(delays, 1), "ms"),
			bench.Figure("agent_cpu", agentCPU, "%"),
			bench.Figure("switch_and_generator_cpu", ownCPU, "%"),
			bench.Figure("agent_memory_per_connection", peak/float64(o.Connections), "B"),
		)
		return nil
	})
}
