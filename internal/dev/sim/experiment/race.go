package experiment

import (
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
)

// Race counts the connections that a bin's move breaks: by Algorithm 1 as the
// paper prints it, and with the hold and the fence.
type Race struct {
	Seed    uint64
	Updates int
}

// RaceResult has a run for each poll interval.
type RaceResult struct {
	Runs []RaceRun `json:"runs"`
}

// RaceRun is the same traffic and updates under both algorithms.
type RaceRun struct {
	PollMS          float64 `json:"poll_interval_ms"`
	Updates         int     `json:"updates"`
	BrokenAsPrinted int     `json:"broken_as_printed"`
	Broken          int     `json:"broken"`
	HeldSYNs        int     `json:"held_syns"`
}

// Run runs the experiment.
func (o Race) Run(ctx context.Context, progress *bench.Run) (Report, error) {
	var runs []RaceRun
	table := Table{Header: []string{"Poll interval", "Updates", "Broken by Algorithm 1", "Broken by Prism", "SYNs held by Prism"}}
	plot := Plot{title: fmt.Sprintf("Connections broken by %d updates", o.Updates), x: "poll interval", y: "connections", bars: true}
	for _, poll := range []time.Duration{time.Millisecond, 2 * time.Millisecond, 5 * time.Millisecond, 10 * time.Millisecond} {
		r := RaceRun{PollMS: milliseconds(poll), Updates: o.Updates}
		var err error
		progress.Stage(o.Updates, "polling every %v: Algorithm 1", poll)
		if r.BrokenAsPrinted, _, err = o.measure(ctx, progress, poll, asPrinted); err != nil {
			return Report{}, err
		}
		progress.Stage(o.Updates, "polling every %v: Prism", poll)
		if r.Broken, r.HeldSYNs, err = o.measure(ctx, progress, poll, 0); err != nil {
			return Report{}, err
		}
		runs, plot.labels = append(runs, r), append(plot.labels, poll.String())
		table.addRow("%v", poll, "%d", r.Updates, "%d", r.BrokenAsPrinted, "%d", r.Broken, "%d", r.HeldSYNs)
	}
	plot.add("Algorithm 1 as printed", column(runs, func(r RaceRun) float64 { return float64(r.BrokenAsPrinted) }))
	plot.add("with hold and fence", column(runs, func(r RaceRun) float64 { return float64(r.Broken) }))
	return Report{RaceResult{runs}, []Table{table}, plot}, nil
}

// measure takes one VIP of the updates experiment through two updates a second.
func (o Race) measure(ctx context.Context, progress *bench.Run, poll time.Duration, without core.Safeguard) (broken, held int, err error) {
	const longest, period = 10 * time.Second, 500 * time.Millisecond
	link := paperLink
	link.Poll = poll
	t, err := newTestbed(setup{seed: o.Seed, vips: 1, dips: dipsPerVIP, link: link, without: without})
	if err != nil {
		return 0, 0, err
	}
	defer t.Close()
	t.startTraffic(synsPerVIP, time.Second, longest)
	t.OnWrite = func(u pipeline.Update, err error) {
		if rewrites(u, err) {
			t.stirLatest()
		}
	}
	err = t.pass(ctx, longest)
	for i := 0; i < o.Updates && err == nil; i++ {
		t.soon(t.replaceAny)
		err = t.pass(ctx, period)
		progress.Reached(i)
	}
	if err == nil {
		err = t.pass(ctx, period)
	}
	if t.rate = 0; err == nil {
		err = t.pass(ctx, longest+period)
	}
	return len(t.broken), int(t.Balancer.Status(t.Now()).Totals.HeldSYNs), err
}
