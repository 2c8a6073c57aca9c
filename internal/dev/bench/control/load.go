package control

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// Load times a fleet from its write in CONFIG_DB, and then measures the agent at
// rest for o.Duration. It has no traffic.
func Load(ctx context.Context, r *bench.Run, o Options, tables Tables) error {
	return withTables(ctx, r, o.quiet(), tables, func(g *rig) error {
		start := time.Now()
		if err := g.install(ctx); err != nil {
			return err
		}
		r.Add(bench.Figure("until_forwarding", time.Since(start).Seconds(), "s"))
		if err := g.awaitActive(ctx); err != nil {
			return err
		}
		r.Add(bench.Figure("until_active_in_state_db", time.Since(start).Seconds(), "s"))
		memory, cpu, err := g.rest(ctx)
		r.Add(memory, cpu)
		return err
	})
}

// Idle measures an agent that has a small fleet and no traffic for o.Duration.
func Idle(ctx context.Context, r *bench.Run, o Options) error {
	return withTables(ctx, r, o.quiet(), Model, func(g *rig) error {
		if err := g.install(ctx); err != nil {
			return err
		}
		if err := g.awaitActive(ctx); err != nil {
			return err
		}
		memory, cpu, err := g.rest(ctx)
		r.Add(memory.AtMost(50), cpu)
		return err
	})
}

// quiet fills in the sizes of traffic that is never started.
func (o Options) quiet() Options {
	o.Connections, o.Rate, o.Queue = load.MinConnections, load.RoundSize, load.MinQueue
	return o
}

func (g *rig) awaitActive(ctx context.Context) (err error) {
	waitErr := g.await(ctx, "every VIP to be active", 50*time.Millisecond, func() bool {
		var vips []statedb.VIP
		vips, err = statedb.ReadVIPs(ctx, g.redis.DB(sonic.StateDB))
		return err != nil || len(vips) == g.VIPs && !slices.ContainsFunc(vips, func(v statedb.VIP) bool { return v.Status != "active" })
	})
	return errors.Join(waitErr, err)
}

func (g *rig) rest(ctx context.Context) (memory, cpu bench.Row, err error) {
	m := g.meter()
	if err := g.sleep(ctx, g.Duration, "resting"); err != nil {
		return memory, cpu, err
	}
	agent, _ := m.percent()
	now, _, err := bench.Memory(g.pid())
	return bench.Figure("agent_memory", now/1e6, "MB"), bench.Figure("agent_cpu", agent, "%"), err
}
