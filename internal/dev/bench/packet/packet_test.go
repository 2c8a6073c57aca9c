package packet

import (
	"testing"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/need"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestRun(t *testing.T) {
	need.Root(t)
	r := &bench.Run{Baseline: true}
	if err := Run(t.Context(), r, Options{Flows: 5000, Rounds: 2}); err != nil {
		t.Fatal(err)
	}
	if len(r.Rows) != 6 || len(r.Rows[1].Baselines) != 1 {
		t.Errorf("the rows are %+v", r.Rows)
	}
}

func TestObjectIsCurrent(t *testing.T) {
	pipetest.Current(t, "bpf/sources.sha256", "make generate", "bpf/*.[ch]")
}
