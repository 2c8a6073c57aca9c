package control

import (
	"context"
	"fmt"
	"strconv"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

// Poll measures CPU and the events' delay at each of these values of poll_interval_ms.
func Poll(ctx context.Context, r *bench.Run, o Options, intervals []int) error {
	setting := func(ms int) config.Rows {
		return config.Rows{"PRISM_GLOBAL|global": {"poll_interval_ms": strconv.Itoa(ms)}}
	}
	for _, ms := range intervals {
		if _, err := parse.Rows(setting(ms)); err != nil {
			return err
		}
	}
	return withRig(ctx, r, o, model.New(model.Options{}), func(g *rig) error {
		if err := g.warmUp(ctx); err != nil {
			return err
		}
		for _, ms := range intervals {
			if err := g.write(ctx, setting(ms)); err != nil {
				return err
			}
			if err := g.sleep(ctx, o.Duration/5, fmt.Sprintf("changing to %d ms", ms)); err != nil {
				return err
			}
			g.sw.TakeSamples()
			m := g.meter()
			if err := g.sleep(ctx, o.Duration, fmt.Sprintf("polling every %d ms", ms)); err != nil {
				return err
			}
			agent, own := m.percent()
			r.Add(
				bench.Figure(fmt.Sprintf("%d_ms_agent_cpu", ms), agent, "%"),
				bench.Figure(fmt.Sprintf("%d_ms_switch_and_generator_cpu", ms), own, "%"),
				bench.Figure(fmt.Sprintf("%d_ms_event_delay_median", ms), bench.Quantile(g.sw.TakeSamples().Delays, 0.5), "ms"),
			)
		}
		_, err := g.finish(ctx)
		r.Add(bench.Figure("events_lost", float64(g.sw.Stats().Dropped), "").AtMost(0))
		return err
	})
}
