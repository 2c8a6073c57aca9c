package table

import (
	"os"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/load"
)

func TestRun(t *testing.T) {
	o := Options{
		Fleet: load.Fleet{VIPs: 2, DIPs: 3, Bins: 10}, Connections: 20_000,
		Lifetime: 10 * time.Second, WarmUp: 15 * time.Second, Duration: 10 * time.Second, Dir: t.TempDir(),
	}
	r := &bench.Run{Baseline: true}
	if err := Run(t.Context(), r, o); err != nil {
		t.Fatal(err)
	}
	// Five seconds of closed connections linger beside the open ones.
	entries := r.Row("entries")
	for _, n := range []float64{entries.Value, entries.Baselines[0].Value} {
		if n < 29_000 || n > 32_000 {
			t.Errorf("%v entries, want about 30,000", n)
		}
	}
	if left, _ := os.ReadDir(o.Dir); len(left) > 0 {
		t.Errorf("%v is left behind", left)
	}
}
