package control

import (
	"context"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench"
)

// Restart kills the agent under traffic, asks for a drain while it is down, and
// starts it again. It times the first bin's move from the kill.
func Restart(ctx context.Context, r *bench.Run, o Options, tables Tables) error {
	return withTables(ctx, r, o, tables, func(g *rig) error {
		if err := g.warmUp(ctx); err != nil {
			return err
		}
		r.Stage(0, "killing the agent, and starting it again")
		killed := time.Now()
		g.killAgent()
		d, err := g.drain(ctx, 0)
		if err != nil {
			return err
		}
		if err := g.startAgent(); err != nil {
			return err
		}
		var moved time.Time
		err = g.await(ctx, "a bin to move", time.Millisecond, func() bool {
			var left int
			left, moved = d.bins()
			return left < d.had
		})
		if err != nil {
			return err
		}
		if err := g.sleep(ctx, o.Duration, "watching for broken connections"); err != nil {
			return err
		}
		_, err = g.finish(ctx)
		r.Add(
			bench.Figure("kill_to_first_move", moved.Sub(killed).Seconds(), "s").AtMost(5),
			bench.Figure("events_lost", float64(g.sw.Stats().Dropped), "").AtMost(0),
		)
		return err
	})
}
