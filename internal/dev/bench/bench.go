// Package bench has what all benchmarks share: their results and their
// progress. Each benchmark is a package below this one, with a function
//
//	func Run(ctx context.Context, r *bench.Run, o Options) error
//
// that drives the production code, checks what it did, and returns an error
// rather than a figure if that was wrong. A missed goal is not an error.
package bench

import (
	"context"
	"fmt"
	"io"
	"runtime/pprof"
	"time"

	"github.com/schollz/progressbar/v3"
)

// Run is one run of one benchmark. The zero Run is silent and has no baseline.
type Run struct {
	// Baseline asks for the baseline to be measured too.
	Baseline bool
	// Progress takes a line for each stage, or a bar if it is a Terminal.
	Progress io.Writer
	Terminal bool

	Rows []Row
	bar  *progressbar.ProgressBar
}

// Add records results.
func (r *Run) Add(rows ...Row) { r.Rows = append(r.Rows, rows...) }

// Row returns the result of this name, or the zero Row.
func (r *Run) Row(name string) Row {
	for _, row := range r.Rows {
		if row.Name == name {
			return row
		}
	}
	return Row{}
}

// Stage ends the stage before, and starts one of so many steps (0 if unknown).
func (r *Run) Stage(steps int, format string, args ...any) {
	r.End()
	name := fmt.Sprintf(format, args...)
	pprof.SetGoroutineLabels(pprof.WithLabels(context.Background(), pprof.Labels("stage", name))) // for pprof -tagfocus
	switch {
	case r.Progress == nil:
	case !r.Terminal:
		_, _ = fmt.Fprintln(r.Progress, name) // progress is not worth failing for
	default:
		if steps == 0 {
			steps = -1 // a spinner
		}
		r.bar = progressbar.NewOptions(steps,
			progressbar.OptionSetWriter(r.Progress),
			progressbar.OptionSetDescription(name),
			progressbar.OptionThrottle(200*time.Millisecond),
			progressbar.OptionSetRenderBlankState(true),
			progressbar.OptionClearOnFinish())
	}
}

// Reached says how many of the stage's steps are done. It may take a
// microsecond, so keep it out of the innermost loop.
func (r *Run) Reached(step int) {
	if r.bar != nil {
		_ = r.bar.Set(step)
	}
}

// End clears the last stage's bar.
func (r *Run) End() {
	if r.bar != nil {
		_ = r.bar.Finish()
		r.bar = nil
	}
}
