package experiment

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/pkg/config"
)

// Selection compares the ways to choose which quarter of a pool's servers to take
// down, by the load that their pins put on the MCT.
type Selection struct {
	Seed      uint64
	Lifetimes []int // means, in seconds
	// DIPs each have one bin, and ten new connections a second.
	DIPs int
}

// SelectionResult has a row for each mean lifetime.
type SelectionResult struct {
	Lifetimes []SelectionLifetime `json:"lifetimes"`
}

// SelectionLifetime is the same traffic under each bin_selection.
type SelectionLifetime struct {
	Mean       int                          `json:"mean_lifetime_s"`
	PinSeconds map[config.Selection]float64 `json:"pin_seconds"`
	// The savings are against random. ForesightSaves is worked out from when each
	// connection will really end, and no choice can beat it.
	LifetimeSaves  float64 `json:"lifetime_saves_percent"`
	FewestSaves    float64 `json:"fewest_saves_percent"`
	ForesightSaves float64 `json:"foresight_saves_percent"`
	Broken         int     `json:"broken"`
}

// selectionSamples is how often the MCT is measured in a mean lifetime.
const selectionSamples = 250

// Run runs the experiment.
func (o Selection) Run(ctx context.Context, progress *bench.Run) (Report, error) {
	var rows []SelectionLifetime
	table := Table{Header: []string{"Mean lifetime", "Random, pin-seconds", "Algorithm 2 saves", "Fewest saves", "Foresight would save", "Broken"}}
	plot := Plot{title: "MCT load saved, against a random choice of servers", x: "mean lifetime", y: "% saved", bars: true}
	for _, mean := range o.Lifetimes {
		r := SelectionLifetime{Mean: mean, PinSeconds: map[config.Selection]float64{}}
		for _, selection := range []config.Selection{config.SelectRandom, config.SelectFewest, config.SelectLifetime} {
			if err := o.measure(ctx, progress, selection, &r); err != nil {
				return Report{}, err
			}
		}
		random := r.PinSeconds[config.SelectRandom]
		r.LifetimeSaves, r.FewestSaves = 100*(1-r.PinSeconds[config.SelectLifetime]/random), 100*(1-r.PinSeconds[config.SelectFewest]/random)
		rows, plot.labels = append(rows, r), append(plot.labels, fmt.Sprintf("%d s", mean))
		table.addRow("%d s", mean, "%.0f", random, "%.1f%%", r.LifetimeSaves, "%.1f%%", r.FewestSaves, "%.1f%%", r.ForesightSaves, "%d", r.Broken)
	}
	plot.add("fewest", column(rows, func(r SelectionLifetime) float64 { return r.FewestSaves }))
	plot.add("Algorithm 2", column(rows, func(r SelectionLifetime) float64 { return r.LifetimeSaves }))
	plot.add("foresight", column(rows, func(r SelectionLifetime) float64 { return r.ForesightSaves }))
	return Report{SelectionResult{rows}, []Table{table}, plot}, nil
}

func (o Selection) measure(ctx context.Context, progress *bench.Run, selection config.Selection, r *SelectionLifetime) error {
	// The lifetimes have the shape of the paper's 1 to 10 s.
	mean := time.Duration(r.Mean) * time.Second
	longest, gap := mean*20/11, mean/selectionSamples
	t, err := newTestbed(setup{seed: o.Seed, vips: 1, dips: o.DIPs, link: paperLink, adjust: func(g *config.Global, v *config.VIP) {
		g.CloseLinger, v.BinSelection, v.IdleTimeout = 0, selection, max(v.IdleTimeout, 2*longest)
	}})
	if err != nil {
		return err
	}
	defer t.Close()
	progress.Stage(int(3*longest/gap), "mean of %d s: %s", r.Mean, selection)
	start := t.Now()
	pass := func() error {
		progress.Reached(int(min(t.Now()-start, 3*longest) / gap))
		return t.pass(ctx, gap)
	}

	// The measured mean needs a while in the steady state.
	t.startTraffic(float64(10*o.DIPs), longest/10, longest)
	for t.Now()-start < longest+min(longest, 3*time.Minute) {
		if err := pass(); err != nil {
			return err
		}
	}
	victims, err := t.Balancer.Cheapest(t.Now(), vipName(0), o.DIPs/4)
	if err != nil {
		return err
	}
	if selection == config.SelectRandom {
		r.ForesightSaves = t.foresight(victims)
	}

	// One by one: each server goes when the last one's bin has moved.
	next := func() {
		if len(victims) == 0 {
			t.rate = 0 // no later connection can be pinned
			return
		}
		name := victims[0]
		victims = victims[1:]
		t.replace(0, func(d config.DIP) bool { return d.Name == name })
	}
	t.OnWrite = func(u pipeline.Update, err error) {
		if rewrites(u, err) {
			t.After(t.Poll, next)
		}
	}
	for next(); t.rate > 0 || t.open > 0; {
		if err := pass(); err != nil {
			return err
		}
		r.PinSeconds[selection] += float64(t.Pins()) * gap.Seconds()
	}
	r.Broken += len(t.broken)
	return nil
}

// foresight returns the percentage by which the time that the chosen servers'
// connections have left could be less, for as many other servers.
func (t *testbed) foresight(chosen []string) float64 {
	left := map[[4]byte]int{}
	for ahead := range t.ending {
		for _, f := range t.ending[(t.slots+ahead)%len(t.ending)] {
			left[f.server] += ahead
		}
	}
	best, theirs := 0, 0
	for _, sum := range slices.Sorted(maps.Values(left))[:len(chosen)] {
		best += sum
	}
	for _, d := range t.pool(0) {
		if slices.Contains(chosen, d.Name) {
			theirs += left[d.Address.As4()]
		}
	}
	return 100 * (1 - float64(best)/float64(theirs))
}
