package doctor_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/doctor"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/pipetest"
	"github.com/prism-lb/prism/pkg/sonic"
)

func TestMain(m *testing.M) { pipetest.Main(m) }

// examine runs doctor, and returns its problems.
func examine(t *testing.T, r *agenttest.Rig) []admin.Finding {
	t.Helper()
	findings := doctor.Run(t.Context(), r.Redis.ConfigPath())
	for _, f := range findings {
		if (f.Remedy == "") != (f.Severity == admin.OK) {
			t.Errorf("a problem, and only a problem, has a remedy: %+v", f)
		}
	}
	return slices.DeleteFunc(findings, func(f admin.Finding) bool { return f.Severity == admin.OK })
}

// awaitFinding waits until one of doctor's checks reports a problem.
func awaitFinding(t *testing.T, r *agenttest.Rig, check, detail string) (found admin.Finding) {
	t.Helper()
	r.Until(fmt.Sprintf("doctor's check %q says %q", check, detail), func() bool {
		return slices.ContainsFunc(examine(t, r), func(f admin.Finding) bool {
			found = f
			return f.Check == check && strings.Contains(f.Detail, detail)
		})
	})
	return found
}

// awaitClean waits until doctor finds nothing, but in the checks that are left out.
func awaitClean(t *testing.T, r *agenttest.Rig, except ...string) {
	t.Helper()
	var last string
	r.Until("doctor finds nothing", func() bool {
		found := slices.DeleteFunc(examine(t, r), func(f admin.Finding) bool { return slices.Contains(except, f.Check) })
		if text := fmt.Sprint(found); len(found) > 0 && text != last {
			last = text
			t.Log("doctor finds", text)
		}
		return len(found) == 0
	})
}

// ofThisMachine are the checks that see the machine's own interfaces, in a test without root.
var ofThisMachine = []string{"ports", "forwarding"}

func TestFindings(t *testing.T) {
	for _, c := range []struct {
		check, detail string
		harm          func(t *testing.T, r *agenttest.Rig, stop func())
	}{
		{"redis", "does not answer", func(_ *testing.T, r *agenttest.Rig, _ func()) { r.Redis.Stop() }},
		{"keyspace_events", "once a second", func(t *testing.T, r *agenttest.Rig, _ func()) {
			r.Config.ConfigSet(t.Context(), "notify-keyspace-events", "")
		}},
		{"configuration", "not marked as loaded", func(t *testing.T, r *agenttest.Rig, _ func()) { r.Config.Set(t.Context(), sonic.InitializedKey, 0, 0) }},
		{"input", "CONFIG_DB is not loaded", func(t *testing.T, r *agenttest.Rig, _ func()) { r.Config.FlushDB(t.Context()) }},
		{"configuration", "heavy", func(_ *testing.T, r *agenttest.Rig, _ func()) { r.Set("PRISM_DIP|web|s1", "weight", "heavy") }},
		{"agent", "stopped", func(_ *testing.T, _ *agenttest.Rig, stop func()) { stop() }},
		{"target", "no target", func(_ *testing.T, r *agenttest.Rig, _ func()) { r.StopTarget() }},
		{"vips", "no server that takes", func(_ *testing.T, r *agenttest.Rig, _ func()) {
			r.Set("PRISM_VIP|api", "address", "10.200.0.2", "port", 80)
		}},
		{"servers", "s1 (10.0.1.2:80) of VIP web is unreachable", func(t *testing.T, r *agenttest.Rig, _ func()) {
			r.Appl.HSet(t.Context(), "ROUTE_TABLE:10.0.1.0/24", "blackhole", "true")
		}},
		{"servers", "has no bins", func(_ *testing.T, r *agenttest.Rig, _ func()) { r.Set("PRISM_DIP|web|s1", "weight", 65535) }},
		{"return_path", "s1, s2 and sees no replies", func(_ *testing.T, r *agenttest.Rig, _ func()) {
			r.Set("PRISM_GLOBAL|global", "syn_ack_timeout_ms", 100)
			r.Settle()
			for range 50 {
				r.SendSYN()
			}
		}},
		{"headroom", "SCT: 9 of 10", func(_ *testing.T, r *agenttest.Rig, _ func()) {
			r.Set("PRISM_GLOBAL|global", "max_connections", 10)
			r.Open(9)
		}},
		{"tables", "DIP:2} is in the target", func(_ *testing.T, r *agenttest.Rig, _ func()) {
			r.Plane.Write([]pipeline.Update{{Op: pipeline.Insert, Entry: pipeline.Pin{Sig: pipeline.Join(1, 7), DIP: 2}}})
		}},
	} {
		t.Run(c.check, func(t *testing.T) {
			t.Parallel()
			r := agenttest.New(t)
			r.AddWeb(2)
			stop := r.Start()
			r.Settle()
			awaitClean(t, r, ofThisMachine...)
			c.harm(t, r, stop)
			awaitFinding(t, r, c.check, c.detail)
		})
	}
}

func TestDrainsAreExplainedAndAreNoFault(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.AddWeb(13)
	r.Start()
	r.Settle()
	r.Open(400)
	for i := 2; i <= 13; i++ { // more than one check lists
		r.Set(fmt.Sprint("PRISM_DIP|web|s", i), "admin_status", "drain")
	}
	r.Settle()
	awaitClean(t, r, ofThisMachine...)
	var details []string
	for _, f := range doctor.Run(t.Context(), r.Redis.ConfigPath()) {
		if f.Check == "drains" {
			details = append(details, f.Detail)
		}
	}
	if len(details) != 11 || !strings.Contains(details[0], "connections left, given up in 15m") || details[10] != "and 2 more" {
		t.Errorf("doctor says %q", details)
	}
}

func TestDivertedBinsAreNamed(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.AddWeb(2)
	stop := r.Start()
	r.Settle()
	r.Open(10)
	stop()
	r.Options.StateDir = t.TempDir()
	r.Set("PRISM_DIP|web|s1", "admin_status", "drain")
	r.Start()
	awaitFinding(t, r, "vips", "60 incomplete bins, 30 of them diverted")
	r.AwaitLog("diverted 30 incomplete bins")
}

func TestConfigDBNeedNotBeMarked(t *testing.T) {
	r := agenttest.New(t)
	r.Config.Del(t.Context(), sonic.InitializedKey)
	r.AddWeb(2)
	r.Start()
	r.Settle()
	awaitClean(t, r, ofThisMachine...)
}

func TestADeadRedisIsOneFinding(t *testing.T) {
	r := agenttest.New(t)
	r.Redis.Stop()
	if found := examine(t, r); len(found) != 1 || found[0].Check != "redis" || !strings.Contains(found[0].Detail, "does not answer") {
		t.Errorf("doctor finds %+v", found)
	}
}
