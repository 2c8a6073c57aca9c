package experiment

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/pkg/config"
)

// Updates measures what frequent pool updates put in the MCT.
type Updates struct {
	Seed      uint64
	PerMinute []int
	Seconds   int // measured, after the warm-up
	// VIPs each have 100 DIPs and 10,000 SYNs a second.
	VIPs int
}

// UpdatesResult is the run at the highest rate, with the paper's lifetimes and no
// linger; and then every run.
type UpdatesResult struct {
	UpdatesRun
	Runs []UpdatesRun `json:"runs"`
}

// UpdatesRun is the steady state of one run. Broken counts the warm-up too.
type UpdatesRun struct {
	PerMinute         int     `json:"per_minute"`
	Longest           int     `json:"longest_lifetime_s"`
	Linger            float64 `json:"close_linger_s"`
	Updates           int     `json:"updates"`
	Connections       int     `json:"connections"`
	MigratedPerUpdate float64 `json:"migrated_per_update"`
	MCTPercent        float64 `json:"mct_percent"`
	PeakMCTPercent    float64 `json:"peak_mct_percent"`
	UpdateMS          float64 `json:"update_ms"`
	Broken            int     `json:"broken"`

	curve []float64
}

const (
	synsPerVIP   = 10_000
	dipsPerVIP   = 100
	sampleGap    = 10 * time.Millisecond
	maxParallel  = 6  // each run takes a few hundred megabytes
	curveSamples = 10 // in each point of a curve
)

// Run runs the experiment.
func (o Updates) Run(ctx context.Context, progress *bench.Run) (Report, error) {
	type variant struct {
		perMinute, longest int
		linger             bool
	}
	rates := slices.Compact(slices.Sorted(slices.Values(o.PerMinute)))
	top := rates[len(rates)-1]
	var variants []variant
	for _, rate := range rates {
		variants = append(variants, variant{rate, 10, false})
	}
	variants = append(variants, variant{top, 4, false}, variant{top, 10, true})

	// The runs go side by side, and the one with the longest warm-up shows the progress.
	runs := make([]UpdatesRun, len(variants))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxParallel)
	for i, v := range slices.Backward(variants) {
		shown := progress
		if !v.linger {
			shown = new(bench.Run)
		}
		group.Go(func() (err error) {
			runs[i], err = o.measure(ctx, shown, v.perMinute, v.longest, v.linger)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return Report{}, err
	}

	table := Table{Header: []string{"Updates/min", "Lifetimes", "Linger", "Connections", "Pins/update", "In MCT", "At peak", "Update", "Broken"}}
	plot := Plot{title: "Connections in the MCT under pool updates", x: "seconds, after the warm-up", y: "% of connections"}
	for _, r := range runs {
		table.addRow("%d", r.PerMinute, "1-%d s", r.Longest, "%g s", r.Linger, "%d", r.Connections, "%.1f", r.MigratedPerUpdate,
			"%.4f%%", r.MCTPercent, "%.4f%%", r.PeakMCTPercent, "%.1f ms", r.UpdateMS, "%d", r.Broken)
		switch name := fmt.Sprintf("%d/min", r.PerMinute); {
		case r.Linger > 0:
			plot.add(fmt.Sprintf("%s, linger %g s", name, r.Linger), r.curve)
		case r.Longest == 10:
			plot.add(name, r.curve)
		}
	}
	for i := range runs[0].curve {
		plot.labels = append(plot.labels, fmt.Sprintf("%.0f", (time.Duration(i)*curveSamples*sampleGap).Seconds()))
	}
	return Report{UpdatesResult{runs[len(rates)-1], runs}, []Table{table}, plot}, nil
}

func (o Updates) measure(ctx context.Context, progress *bench.Run, perMinute, longest int, linger bool) (UpdatesRun, error) {
	t, err := newTestbed(setup{seed: o.Seed, vips: o.VIPs, dips: dipsPerVIP, link: paperLink, adjust: func(g *config.Global, _ *config.VIP) {
		if !linger {
			g.CloseLinger = 0
		}
	}})
	if err != nil {
		return UpdatesRun{}, err
	}
	defer t.Close()
	r := UpdatesRun{PerMinute: perMinute, Longest: longest, Linger: t.config.Global.CloseLinger.Seconds()}

	// The table is full after one lifetime, and the MCT after one more of updates.
	// An update also pins the entries that linger, and each pin lingers in its turn.
	life := time.Duration(longest) * time.Second
	fill := life + t.config.Global.CloseLinger
	warm, end := 2*fill, 2*fill+time.Duration(o.Seconds)*time.Second
	progress.Stage(int(end/sampleGap), "%d SYNs a second for %v", o.VIPs*synsPerVIP, end)
	t.startTraffic(float64(o.VIPs*synsPerVIP), time.Second, life)

	var begun, took time.Duration
	pins, pending, measuring := 0, 0, false
	t.OnWrite = func(u pipeline.Update, err error) {
		if pin, ok := u.Entry.(pipeline.Pin); ok && err == nil && u.Op == pipeline.Insert && pin.DIP != 0 {
			pending++
		} else if rewrites(u, err) {
			if measuring {
				r.Updates, pins, took = r.Updates+1, pins+pending, took+t.Now()-begun
			}
			pending = 0
			t.stirLatest()
		}
	}
	var churn func()
	churn = func() {
		t.soon(func() { begun = t.Now(); t.replaceAny() })
		t.After(time.Minute/time.Duration(perMinute), churn)
	}
	t.After(fill, churn)

	samples, open := 0, 0
	// A slow rate goes on until it has had an update.
	for at := time.Duration(0); at < end || r.Updates == 0; at += sampleGap {
		measuring = at >= warm
		if err := t.pass(ctx, sampleGap); err != nil {
			return r, err
		}
		progress.Reached(int(min(at, end) / sampleGap))
		if measuring {
			percent := 100 * float64(t.Pins()) / float64(t.open)
			if samples%curveSamples == 0 && at < end {
				r.curve = append(r.curve, percent)
			}
			samples, open = samples+1, open+t.open
			r.MCTPercent, r.PeakMCTPercent = r.MCTPercent+percent, max(r.PeakMCTPercent, percent)
		}
	}
	r.Connections, r.MCTPercent, r.Broken = open/samples, r.MCTPercent/float64(samples), len(t.broken)
	r.MigratedPerUpdate, r.UpdateMS = float64(pins)/float64(r.Updates), milliseconds(took)/float64(r.Updates)
	return r, nil
}
