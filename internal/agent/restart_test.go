package agent_test

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/agent"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/pkg/sonic"
)

func TestRestartMissesNothing(t *testing.T) {
	r, conns, stop := serving(t)
	r.Config.Del(t.Context(), "PRISM_DIP|web|s1")
	r.Settle()
	stop()
	conns = append(conns, r.Open(100)...)
	r.State.HSet(t.Context(), "WARM_RESTART_ENABLE_TABLE|prism", "enable", "true")
	r.Start()
	r.Await(sctRow, "active", 500)
	r.Await("WARM_RESTART_TABLE|prism", "state", "reconciled")
	r.Await(dipRow(1), "status", "draining") // only the checkpoint knows its name
	drain(r, 2, conns)
	if got := r.Field(sctRow, "incomplete_bins") + " " + r.Field(agentRow, "lost_events"); got != "0 0" {
		t.Errorf("incomplete bins and lost events: %s", got)
	}
}

func TestDamagedStateDirectory(t *testing.T) {
	r, conns, stop := serving(t)
	r.Set("PRISM_VIP|web", "idle_timeout", 2)
	r.Settle()
	stop()
	for _, name := range []string{"sct", "checkpoint.json", "rows.json", "hops.json"} {
		if err := os.WriteFile(filepath.Join(r.Options.StateDir, name), []byte("rubbish"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r.Set("PRISM_DIP|web|s1", "admin_status", "drain")
	r.Start()
	r.Until("the bins are relearned and have moved", func() bool {
		r.Intact(conns)
		return r.Field(dipRow(1), "bins") == "0" && r.Field("PRISM_UPDATE_TABLE|web", "bins_diverted") == "0"
	})
	r.Intact(conns)
	if aside, _ := filepath.Glob(r.Options.StateDir + "/*.damaged"); len(aside) != 3 || r.Logged("unknown connections") == 0 {
		t.Errorf("set aside: %v; or the relearning was not logged", aside)
	}
}

func TestStateOfANewerReleaseIsRefused(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/rows.json", []byte(`{"version":2}`), 0o600); err != nil {
		t.Fatal(err)
	}
	err := agent.Run(t.Context(), agent.Options{StateDir: dir, DBConfig: dir + "/none", Target: "unix://" + dir + "/none"})
	if err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("got %v", err)
	}
}

var writeSample = flag.String("write-sample", "", "write a sample of the state directory to this `DIR`, for a new format")

// The sample is what the first release stored for web, with s1 deleted and still
// draining, and s5 from a controller. Every later release must go on from it.
func TestOpensVersion1(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	if *writeSample != "" {
		r.Options.StateDir = *writeSample
		_, stop := serve(r)
		r.Appl.HSet(t.Context(), "PRISM_DIP_TABLE:web:s5", "address", "10.0.5.2", "weight", 3)
		r.Config.Del(t.Context(), "PRISM_DIP|web|s1")
		r.Await(dipRow(5), "bins", 30)
		stop()
		return
	}
	if err := os.CopyFS(r.Options.StateDir, os.DirFS("testdata/version1")); err != nil {
		t.Fatal(err)
	}
	r.Config.Del(t.Context(), sonic.InitializedKey)
	r.Start()
	r.Await(dipRow(5), "bins", 30)
	r.Await(dipRow(2), "bins", 10)
	r.Await(webRow, "status", "active")
	for _, dip := range tables(t, r).DIPs {
		if dip.Addr.String() == "10.0.2.2:80" && dip.ID == 1 {
			t.Error("s2 has the id that the checkpoint gives to s1")
		}
	}
	if r.Logged("damaged") > 0 {
		t.Error("a file was taken for damaged")
	}
}

func TestSecondAgentStandsBy(t *testing.T) {
	for name, ownDir := range map[string]bool{"on one state directory": false, "on one target": true} {
		t.Run(name, func(t *testing.T) {
			first, conns, stop := serving(t)
			// With a Redis of its own, anything that the second writes or pops shows.
			second := agenttest.New(t)
			second.AddWeb(4)
			second.Options.Target = first.Options.Target
			if !ownDir {
				second.Options.StateDir = first.Options.StateDir
			}
			if err := second.Appl.Producer("PRISM_POOL_TABLE").Set(t.Context(), "web", map[string]string{"slow_start": "0"}); err != nil {
				t.Fatal(err)
			}
			second.Start()
			second.AwaitLog("standing by")
			drain(first, 1, conns)
			second.Set("PRISM_DIP|web|s1", "admin_status", "drain")
			heartbeat := first.Field(agentRow, "heartbeat")
			first.Until("a second has passed", func() bool { return first.Field(agentRow, "heartbeat") != heartbeat })
			if keys := second.State.Keys(t.Context(), "*").Val(); len(keys) > 0 || second.Appl.SCard(t.Context(), "PRISM_POOL_TABLE_KEY_SET").Val() != 1 {
				t.Errorf("the standby wrote %v, or popped APPL_DB", keys)
			}

			stop()
			second.Await(agentRow, "status", "running")
			second.Until("it pops APPL_DB", func() bool { return second.Appl.Exists(t.Context(), "PRISM_POOL_TABLE:web").Val() == 1 })
			second.Await(dipRow(1), "pinned", agenttest.On(conns, 1))
			first.Intact(conns)
		})
	}
}
