package experiment

import (
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/pkg/config"
)

// Rounds counts the rounds that a crowded bin takes to move, against the MCT's
// write rate. Its VIP has 100 bins and 10,000 SYNs a second.
type Rounds struct {
	Seed        uint64
	Connections int // in the bin
	Runs        int // at each rate
}

// RoundsResult has a row for each write rate.
type RoundsResult struct {
	Rates []RoundsRate `json:"rates"`
}

// RoundsRate sets Algorithm 1 as printed, with no time limit, beside Prism's defaults.
type RoundsRate struct {
	WritesPerSecond int        `json:"writes_per_second"`
	AsPrinted       RoundsMove `json:"as_printed"`
	Prism           RoundsMove `json:"prism"`
}

// RoundsMove sums up the runs. All but MaxRounds are means.
type RoundsMove struct {
	Rounds    float64 `json:"rounds"`
	MaxRounds int     `json:"max_rounds"`
	// LatePins are of connections that began during the move.
	LatePins float64 `json:"late_pins"`
	MoveMS   float64 `json:"move_ms"`
	HoldMS   float64 `json:"hold_ms"`
}

// Run runs the experiment.
func (o Rounds) Run(ctx context.Context, progress *bench.Run) (Report, error) {
	var crowd []uint64 // clients of the first bin, apart from those that traffic makes
	for n := uint64(1 << 40); len(crowd) < o.Connections; n++ {
		if pipeline.Join(0, scatter(n)).Bin(0, dipsPerVIP) == 0 {
			crowd = append(crowd, scatter(n))
		}
	}

	var rates []RoundsRate
	table := Table{Header: []string{"Writes/s", "Algorithm 1: rounds", "Most", "Prism: rounds", "Most", "Late pins", "Move", "Hold"}}
	plot := Plot{title: fmt.Sprintf("Rounds to move a bin of %d connections", o.Connections), x: "MCT writes a second", y: "rounds", bars: true}
	for _, rate := range []int{5_000, 10_000, 25_000, 50_000, 100_000} {
		r := RoundsRate{WritesPerSecond: rate}
		progress.Stage(o.Runs, "%d writes a second", rate)
		for run := range o.Runs {
			for without, sum := range map[core.Safeguard]*RoundsMove{asPrinted: &r.AsPrinted, 0: &r.Prism} {
				if err := o.move(ctx, o.Seed+uint64(run), crowd, rate, without, sum); err != nil {
					return Report{}, err
				}
			}
			progress.Reached(run)
		}
		rates, plot.labels = append(rates, r), append(plot.labels, fmt.Sprint(rate))
		table.addRow("%d", rate, "%.2f", r.AsPrinted.Rounds, "%d", r.AsPrinted.MaxRounds, "%.2f", r.Prism.Rounds, "%d", r.Prism.MaxRounds,
			"%.1f", r.Prism.LatePins, "%.0f ms", r.Prism.MoveMS, "%.1f ms", r.Prism.HoldMS)
	}
	plot.add("Algorithm 1, most", column(rates, func(r RoundsRate) float64 { return float64(r.AsPrinted.MaxRounds) }))
	plot.add("Algorithm 1, mean", column(rates, func(r RoundsRate) float64 { return r.AsPrinted.Rounds }))
	plot.add("Prism, most", column(rates, func(r RoundsRate) float64 { return float64(r.Prism.MaxRounds) }))
	plot.add("Prism, mean", column(rates, func(r RoundsRate) float64 { return r.Prism.Rounds }))
	return Report{RoundsResult{rates}, []Table{table}, plot}, nil
}

// move moves the bin once, and adds the run to sum.
func (o Rounds) move(ctx context.Context, seed uint64, crowd []uint64, rate int, without core.Safeguard, sum *RoundsMove) error {
	const limit = time.Minute
	link := paperLink
	link.WriteTime = time.Second / time.Duration(rate)
	t, err := newTestbed(setup{seed: seed, vips: 1, dips: dipsPerVIP, link: link, without: without, adjust: func(g *config.Global, _ *config.VIP) {
		if without != 0 {
			g.UpdateLimit = limit
		}
	}})
	if err != nil {
		return err
	}
	defer t.Close()
	t.startTraffic(synsPerVIP, 2*limit, 2*limit)
	for _, client := range crowd {
		t.connect(client, 0)
	}
	if err := t.pass(ctx, t.Dice.Between(2*link.Poll, 3*link.Poll)); err != nil {
		return err
	}

	bin := t.Balancer.Bins(t.Now(), vipName(0))[0]
	begun, held, ended := t.Now(), time.Duration(0), time.Duration(0)
	t.OnWrite = func(u pipeline.Update, err error) {
		if e, ok := u.Entry.(pipeline.Bin); ok && e.Hold && held == 0 {
			held = t.Now()
		} else if rewrites(u, err) {
			ended = t.Now()
		}
	}
	t.replace(0, func(d config.DIP) bool { return d.Name == bin.DIP })
	for ended == 0 {
		if t.Now()-begun > limit {
			return fmt.Errorf("the bin has not moved after %v, at %d writes a second", limit, rate)
		}
		if err := t.pass(ctx, link.Poll); err != nil {
			return err
		}
	}

	rounds, runs := t.Balancer.Status(t.Now()).VIPs[0].Update.Rounds, float64(o.Runs)
	sum.Rounds, sum.MaxRounds = sum.Rounds+float64(rounds)/runs, max(sum.MaxRounds, rounds)
	sum.LatePins += float64(t.Pins()-bin.Connections) / runs
	sum.MoveMS += milliseconds(ended-begun) / runs
	if held != 0 {
		sum.HoldMS += milliseconds(ended-held) / runs
	}
	return nil
}
