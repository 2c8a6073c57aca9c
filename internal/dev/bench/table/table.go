// Package table is `prism bench sct`: the connection table's memory, and how
// many whole lives the core takes through it on one core.
package table

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

// Options are the benchmark's sizes.
type Options struct {
	load.Fleet
	Connections int
	// Lifetime is the mean, so Connections/Lifetime open in a virtual second.
	Lifetime time.Duration
	// WarmUp and Duration are the virtual time before and during the measurement.
	WarmUp, Duration time.Duration
	// Dir is where the table's file is made.
	Dir string
}

// result is what was measured of the core or of the map.
type result struct {
	lives       float64 // a second of CPU time
	empty, peak float64 // bytes of the whole process
	entries     int     // with the closed ones that linger
	longest     time.Duration
}

// Run fills the table through the core, and then opens and closes connections
// at an equal rate, in virtual time. Only the core's calls are timed.
func Run(ctx context.Context, r *bench.Run, o Options) error {
	if err := o.Check(); err != nil {
		return err
	}
	if o.Lifetime < time.Second || o.WarmUp < 0 || o.Duration < time.Second {
		return errors.New("the lifetime and the duration must be a second or more, and the warm-up not negative")
	}
	cfg, err := parse.Rows(o.Rows())
	if err != nil {
		return err
	}
	prism, err := measureCore(ctx, r, o, cfg)
	if err != nil {
		return err
	}
	open := float64(o.Connections)
	rows := []bench.Row{
		bench.Figure("memory_per_connection", prism.peak/open, "B").AtMost(20),
		bench.Figure("growth_per_entry", (prism.peak-prism.empty)/float64(prism.entries), "B"),
		bench.Figure("peak_memory", prism.peak/1e6, "MB"),
		bench.Figure("entries", float64(prism.entries), ""),
		bench.Figure("whole_lives", prism.lives, "/s").AtLeast(2.5e6),
		bench.Figure("longest_call", prism.longest.Seconds()*1000, "ms").AtMost(cfg.Global.PollInterval.Seconds() * 1000),
	}
	if r.Baseline {
		base, err := measureMap(ctx, r, o, cfg)
		if err != nil {
			return fmt.Errorf("the map: %w", err)
		}
		for i, v := range []float64{
			base.peak / open, (base.peak - base.empty) / float64(base.entries), base.peak / 1e6,
			float64(base.entries), base.lives, base.longest.Seconds() * 1000,
		} {
			rows[i] = rows[i].Beside("Go map", v)
		}
		rows = append(rows, bench.Figure("lives_against_the_map", prism.lives/base.lives, "times").AtLeast(3))
	}
	r.Add(rows...)
	return nil
}

func measureCore(ctx context.Context, r *bench.Run, o Options, cfg config.Config) (res result, err error) {
	dir, err := os.MkdirTemp(o.Dir, "prism-bench-")
	if err != nil {
		return res, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	table, err := sct.Open(filepath.Join(dir, "sct"))
	if err != nil {
		return res, err
	}
	defer func() { err = errors.Join(err, table.Close()) }()
	c, err := newCore(table, o, cfg)
	if err != nil {
		return res, err
	}
	return measure(ctx, r, o, "Prism", c.sw, c, cfg.Global)
}

func measureMap(ctx context.Context, r *bench.Run, o Options, cfg config.Config) (res result, err error) {
	// A core fills in the switch's tables, and then plays no part.
	table := sct.NewMemory()
	c, err := newCore(table, o, cfg)
	if err = errors.Join(err, table.Close()); err != nil {
		return res, err
	}
	return measure(ctx, r, o, "Go map", c.sw, newGoMap(cfg.Global.CloseLinger), cfg.Global)
}

func measure(ctx context.Context, r *bench.Run, o Options, name string, sw *load.Switch, s subject, g config.Global) (res result, err error) {
	debug.FreeOSMemory()
	if err := bench.ResetPeak(); err != nil {
		return res, err
	}
	if res.empty, _, err = bench.Memory(os.Getpid()); err != nil {
		return res, err
	}
	d := newDriver(sw, s, float64(o.Connections)/o.Lifetime.Seconds(), g.PollInterval)
	r.Stage(o.Connections, "%s: opening %d connections", name, o.Connections)
	if err := d.ramp(ctx, r); err != nil {
		return res, err
	}
	r.Stage(int(o.WarmUp), "%s: warming up", name)
	if err := d.run(ctx, r, o.WarmUp); err != nil {
		return res, err
	}
	r.Stage(int(o.Duration), "%s: measuring whole lives", name)
	before := sw.Stats().Closed
	d.busy = 0
	if err := d.run(ctx, r, o.Duration); err != nil {
		return res, err
	}
	stats := sw.Stats()
	res.lives, res.longest = float64(stats.Closed-before)/d.busy.Seconds(), d.longest
	if _, res.peak, err = bench.Memory(os.Getpid()); err != nil {
		return res, err
	}
	r.Stage(0, "%s: checking the table", name)
	open, closing, err := s.census(d.now, stats)
	if err != nil {
		return res, err
	}
	res.entries = open + closing
	// Expiry may lag, but not without end.
	mostClosing := int(d.rate * 4 * g.CloseLinger.Seconds())
	if open != o.Connections || stats.Dropped != 0 || closing > mostClosing {
		return res, fmt.Errorf("wrong result: %d connections open (want %d), %d closed and not expired (want at most %d), %d events dropped",
			open, o.Connections, closing, mostClosing, stats.Dropped)
	}
	return res, nil
}
