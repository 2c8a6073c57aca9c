package control_test

import (
	"os"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/cli"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/control"
	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/internal/dev/need"
)

// TestMain lets the benchmarks run this program as their agent.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "agent" {
		os.Exit(cli.Main())
	}
	os.Exit(m.Run())
}

// run runs a benchmark at a tiny size, and checks that these figures are not zero.
func run(t *testing.T, benchmark func(*bench.Run, control.Options) error, figures ...string) {
	t.Helper()
	t.Parallel()
	need.Program(t, "redis-server")
	// Not t.TempDir, whose path may be too long for a socket.
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		t.Fatal(err)
	}
	r := new(bench.Run)
	err = benchmark(r, control.Options{
		Fleet: load.Fleet{VIPs: 2, DIPs: 4, Bins: 20}, Connections: 4000, Rate: 2000,
		Queue: control.DefaultQueue, Duration: 500 * time.Millisecond, Dir: dir,
	})
	if err != nil {
		t.Error(err)
	}
	if err := os.Remove(dir); err != nil {
		t.Errorf("something is left behind: %v", err)
	}
	for _, name := range figures {
		if r.Row(name).Value <= 0 {
			t.Errorf("no %s in %+v", name, r.Rows)
		}
	}
}

func TestLearn(t *testing.T) {
	run(t, func(r *bench.Run, o control.Options) error {
		return control.Learn(t.Context(), r, o, 10_000)
	}, "agent_memory_per_connection", "longest_pause_in_learning")
}

func TestUpdate(t *testing.T) {
	need.Root(t)
	run(t, func(r *bench.Run, o control.Options) error {
		return control.Update(t.Context(), r, o, control.XDP, 1, 25_000)
	}, "xdp_drain_median", "xdp_pins_per_drain", "slow_target_bin_hold_p99")
}

func TestRestart(t *testing.T) {
	run(t, func(r *bench.Run, o control.Options) error {
		return control.Restart(t.Context(), r, o, control.Model)
	}, "kill_to_first_move")
}

func TestPoll(t *testing.T) {
	run(t, func(r *bench.Run, o control.Options) error {
		return control.Poll(t.Context(), r, o, []int{20})
	}, "20_ms_agent_cpu")
}

func TestLoad(t *testing.T) {
	run(t, func(r *bench.Run, o control.Options) error {
		return control.Load(t.Context(), r, o, control.Model)
	}, "until_forwarding", "until_active_in_state_db")
}

func TestIdle(t *testing.T) {
	run(t, func(r *bench.Run, o control.Options) error { return control.Idle(t.Context(), r, o) }, "agent_memory")
}
