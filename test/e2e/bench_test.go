package e2e

import (
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/forward"
	"github.com/prism-lb/prism/internal/dev/need"
)

// The benchmark checks its own results. It is tested here, where there is a prism to run.
func TestForwardBenchmark(t *testing.T) {
	need.Root(t)
	need.Program(t, "redis-server")
	need.Program(t, "nft")
	heavy.reserve(t)
	run := &bench.Run{Baseline: true}
	must(t, forward.Run(t.Context(), run, forward.Options{Prism: prism, Flows: 20, Rounds: 1, Round: 300 * time.Millisecond}))
	if len(run.Rows) != 2 {
		t.Fatalf("rows = %v", run.Rows)
	}
	for _, row := range run.Rows {
		if row.Value == 0 || row.Baselines[0].Value == 0 {
			t.Errorf("%+v", row)
		}
	}
}
