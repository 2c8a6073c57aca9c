package experiment

import (
	"context"
	"encoding/xml"
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/bench"
)

// result runs an experiment, checks the forms of its report, and returns its data.
func result[R any](t *testing.T, run func(context.Context, *bench.Run) (Report, error)) R {
	t.Helper()
	report, err := run(t.Context(), new(bench.Run))
	if err != nil {
		t.Fatal(err)
	}
	for _, table := range report.Tables {
		if len(table.Rows) == 0 || len(table.Rows[0]) != len(table.Header) {
			t.Errorf("the table's rows do not fit its header: %v", table)
		}
	}
	svg, err := report.Plot.SVG()
	if err != nil {
		t.Fatal(err)
	}
	var root struct{ XMLName xml.Name }
	if err := xml.Unmarshal(svg, &root); err != nil || root.XMLName.Local != "svg" {
		t.Errorf("the plot is not an SVG: %v\n%s", err, svg)
	}
	return report.Data.(R)
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s is %g, want %g within %g%%", what, got, want, 100*tolerance)
	}
}

func TestUpdates(t *testing.T) {
	r := result[UpdatesResult](t, Updates{Seed: 1, PerMinute: []int{20}, Seconds: 45, VIPs: 1}.Run)
	// By Little's law a DIP has 100 SYNs a second times the mean lifetime. A pin lasts
	// for the mean residual life, E[L²]/2E[L] = 37/11 s. Updates are far enough apart
	// that few victims are too new to be full.
	near(t, "pins an update", r.MigratedPerUpdate, 550, 0.1)
	near(t, "the MCT's share", r.MCTPercent, 37.0/11/3, 0.1)
	near(t, "pins an update, with short lifetimes", r.Runs[1].MigratedPerUpdate, 250, 0.1)
	if linger := r.Runs[2]; linger.MCTPercent < 2*r.MCTPercent || linger.Broken+r.Broken != 0 {
		t.Errorf("want linger to cost, and nothing broken: %+v", r.Runs)
	}
}

func TestRounds(t *testing.T) {
	for _, r := range result[RoundsResult](t, Rounds{Seed: 1, Connections: 2000, Runs: 1}.Run).Rates {
		near(t, "the move's time", r.Prism.MoveMS, 2000*1000/float64(r.WritesPerSecond), 0.8)
		if r.Prism.HoldMS == 0 || r.AsPrinted.HoldMS != 0 || r.WritesPerSecond == 5000 && r.AsPrinted.MaxRounds < 2 {
			t.Errorf("want a hold in Prism alone, and a second round on a slow MCT: %+v", r)
		}
	}
}

func TestSelection(t *testing.T) {
	r := result[SelectionResult](t, Selection{Seed: 1, Lifetimes: []int{10}, DIPs: 40}.Run).Lifetimes[0]
	if r.Broken != 0 || r.LifetimeSaves <= 0 || r.FewestSaves <= 0 || r.ForesightSaves <= 0 {
		t.Errorf("want each choice to beat a random one, and nothing broken: %+v", r)
	}
}

func TestCollisions(t *testing.T) {
	r := result[CollisionsResult](t, Collisions{Seed: 1, Minutes: 10}.Run)
	near(t, "the paper's time", r.Paper, 23, 0.01)
	near(t, "the paper's first cell", r.Losses[0].Paper, 6.39, 0.01)
	expected := 600 / r.SlidingWindow
	near(t, "the count of collisions", float64(r.Collisions), expected, 2/math.Sqrt(expected))
	if r.IPv4Collisions != 0 {
		t.Errorf("%d IPv4 signatures collided", r.IPv4Collisions)
	}
	for _, f := range r.Fates {
		if f.Broken != (f.Apart < 5 && f.Silence > 5) {
			t.Errorf("want a loss only within the window and after a long silence: %+v", f)
		}
	}
}

func TestRace(t *testing.T) {
	broken, _, err := Race{Seed: 1, Updates: 10}.measure(t.Context(), new(bench.Run), paperLink.Poll, asPrinted)
	if err != nil || broken == 0 {
		t.Errorf("Algorithm 1 as printed broke %d connections (%v), want some", broken, err)
	}
	for _, r := range result[RaceResult](t, Race{Seed: 1, Updates: 3}.Run).Runs {
		if r.Broken != 0 {
			t.Errorf("Prism broke connections: %+v", r)
		}
	}
}

func TestCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := (Race{Updates: 1000}).Run(ctx, new(bench.Run)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the cancellation", err)
	}
}

func TestProgressOnATerminalKeepsToOneLineAndClearsIt(t *testing.T) {
	var screen strings.Builder
	progress := &bench.Run{Progress: &screen, Terminal: true}
	if _, err := (Selection{Seed: 1, Lifetimes: []int{2}, DIPs: 8}).Run(t.Context(), progress); err != nil {
		t.Fatal(err)
	}
	progress.End()
	drawn := screen.String()
	if !strings.Contains(drawn, "\rmean of 2 s: lifetime   0% |") || strings.Contains(drawn, "\n") {
		t.Errorf("want a bar for each stage, drawn in place: %q", drawn)
	}
	if last := drawn[strings.LastIndex(strings.TrimSuffix(drawn, "\r"), "\r")+1:]; strings.TrimSpace(last) != "" {
		t.Errorf("the line is left as %q", last)
	}
}
