package cli

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

var updateGolden = flag.Bool("update", false, "rewrite the golden files")

// A transcript is commands and their output, to be compared with a golden file.
type transcript struct {
	t        *testing.T
	dbConfig string
	text     strings.Builder
}

func (s *transcript) run(lines ...string) {
	for _, line := range lines {
		var out strings.Builder
		code := Run(s.t.Context(), append(strings.Fields(line), "--db-config", s.dbConfig), nil, &out, &out)
		if strings.Contains(line, "--json") && code == 0 && !json.Valid([]byte(out.String())) {
			s.t.Errorf("%s: not JSON:\n%s", line, &out)
		}
		fmt.Fprintf(&s.text, "$ prism %s\n%s", line, &out)
		if code != 0 {
			fmt.Fprintf(&s.text, "(exit code %d)\n", code)
		}
		s.text.WriteString("\n")
	}
}

// compare masks what changing matches after its groups: times, which differ from run to run.
func (s *transcript) compare(name string, changing *regexp.Regexp) {
	s.t.Helper()
	path, got := "testdata/"+name+".golden", changing.ReplaceAllString(s.text.String(), "${1}${2}N")
	if *updateGolden {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			s.t.Fatal(err)
		}
	}
	if want, err := os.ReadFile(path); err != nil || got != string(want) {
		s.t.Errorf("the output differs from %s (%v); run with -update and read the diff:\n%s", path, err, got)
	}
}

func shownReport() *statedb.Report {
	now := time.Now().Unix()
	return &statedb.Report{
		Agent: statedb.Agent{
			Status: statedb.Running, Version: "1.0.0", Target: "embedded", Heartbeat: now, Started: now - 3700, AdminSocket: "/nowhere/agent.sock",
			SCTEntries: 1200, SCTCapacity: 50000000, MCTEntries: 1, MCTCapacity: 262144, Events: 98765, HeldSYNs: 3,
			DivertedSYNs: 2, LeaseLapses: 1,
		},
		VIPs: []statedb.VIP{
			{Name: "web", Status: "active", Address: "10.200.0.1", Port: 80, Mode: "nat", Pool: "web", Bins: 1000, Serving: true, Connections: 1200, Pinned: 1, Packets: 900, Bytes: 90000},
			{Name: "api", Status: "waiting", Reason: "no server takes new connections", Address: "2001:db8::1", Port: 443, Mode: "vxlan", Pool: "api", Bins: 500},
		},
		DIPs: []statedb.DIP{
			{VIP: "web", Name: "s10", Status: "active", Pool: "web", Address: "10.0.10.2", Port: 80, Weight: 2, AdminStatus: "up", Bins: 1000, Connections: 1199, Packets: 800, Bytes: 80000},
			{
				VIP: "web", Name: "s2", Status: "draining", Reason: "1 idle connection left, given up in 13m", DrainLeft: 780,
				Pool: "web", Address: "10.0.2.2", Port: 8080, Weight: 1, AdminStatus: "drain", Connections: 1, Pinned: 1, Packets: 100, Bytes: 10000,
			},
		},
		SCTs:    []statedb.SCT{{VIP: "web", Connections: 1200, Active: 1100, Closing: 100, MeanLifetime: 2.5}},
		Pins:    []statedb.Pin{{VIP: "web", Signature: "0001c0000207a028", DIP: "s2", Bin: 17, Client: "192.0.2.7:41000", Since: now - 70}},
		Updates: []statedb.Update{{VIP: "web", Serial: 2, BinsMoved: 333, BinsDiverted: 7, Pinned: 400, Rounds: 2, HeldSYNs: 3, Duration: 12}},
		Errors:  []statedb.Error{{Key: "PRISM_DIP|web|\x1b[2J", Reason: "a name is <letters> & digits"}},
		Drops:   map[string]uint64{"no_server": 4, "fragment": 0},
	}
}

func TestShowFromRedis(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	server := redistest.Start(t)
	s := &transcript{t: t, dbConfig: server.ConfigPath()}
	// Each command gets a fresh heartbeat, however slow the machine.
	show := func(change func(*statedb.Report), lines ...string) {
		for _, line := range lines {
			r := shownReport()
			change(r)
			for _, w := range []*statedb.Writer{statedb.NewWriter(server.DB(sonic.StateDB)), statedb.NewCountersWriter(server.DB(sonic.CountersDB))} {
				if err := w.Write(t.Context(), r); err != nil {
					t.Fatal(err)
				}
			}
			s.run(line)
		}
	}
	s.run("show status --check", "show vips --json", "show bins")
	show(func(*statedb.Report) {}, "show status --check", "show status --json", "show vips", "show vips web --json", "show dips", "show dips api",
		"show dips wbe", "show sct", "show migrated", "show updates", "show counters", "show connections", "clear counters")
	show(func(r *statedb.Report) {
		r.VIPs[0].Packets, r.DIPs[0].Packets, r.DIPs[1].Packets, r.Drops["no_server"] = 905, 805, 7, 6
	}, "show counters web", "show counters api --json")
	show(func(r *statedb.Report) { r.Agent.Heartbeat -= 70; r.Agent.Started -= 70 }, "show vips web", "show updates --json")
	show(func(r *statedb.Report) { r.Agent.Status, r.Agent.Reason, r.Errors = statedb.Waiting, "no target", nil }, "show dips web", "show status --check")
	s.compare("show", regexp.MustCompile(`("(?:heartbeat|started|cleared)": |cleared at |1m)[0-9]+(?:[-: ][0-9]+)*`))
}

// pinnedSwitch has six bins and eight connections, and s1 is draining.
func pinnedSwitch(t *testing.T) (r *agenttest.Rig, stop func()) {
	r = agenttest.New(t)
	r.AddWeb(2)
	r.Set("PRISM_VIP|web", "bins", 6, "bin_selection", "consistent")
	stop = r.Start()
	r.Settle()
	r.Open(8)
	r.Set("PRISM_DIP|web|s1", "admin_status", "drain")
	r.Settle()
	r.Await("PRISM_SCT_TABLE|web", "active", 8)
	return r, stop
}

func TestShowFromTheAgent(t *testing.T) {
	r, _ := pinnedSwitch(t)
	s := &transcript{t: t, dbConfig: r.Redis.ConfigPath()}
	s.run("show bins web", "show bins wbe",
		"show connections --client 198.18.0.1:40001", "show connections web --client 198.18.0.1:40002 --json",
		"show connections --client 10.0.0.0/8", "show connections --state closing --json", "show connections --state open",
		"show connections --client 2001:db8::/32", "show connections web --dip s9",
		"trace web 198.18.0.1:40001", "trace web 198.18.0.1:40002", "trace web 198.18.0.1:40003 --json", "trace web 192.0.2.7:41000",
		"trace web 192.0.2.7", "trace web [2001:db8::7]:41000")
	s.compare("show_agent", regexp.MustCompile(`("age_s": ?|for )[0-9.]+|(active +)[0-9][0-9. ]{8}`))

	count := func(filter string) int {
		var out strings.Builder
		Run(t.Context(), append(strings.Fields("show connections --json "+filter), "--db-config", s.dbConfig), nil, &out, os.Stderr)
		var listing struct{ Connections []admin.Connection }
		if err := json.Unmarshal([]byte(out.String()), &listing); err != nil {
			t.Errorf("%s: %v", filter, err)
		}
		return len(listing.Connections)
	}
	pinned := r.Field("PRISM_AGENT_TABLE|global", "mct_entries")
	if got, want := fmt.Sprint(count(""), count("--limit 3"), count("--client 198.18.0.0/16"), count("--pinned"), count("--dip s1"), count("--dip 10.0.1.2")), "8 3 8"+strings.Repeat(" "+pinned, 3); got != want {
		t.Errorf("the filters pick %s connections, want %s", got, want)
	}
}

func TestWatchOutlastsTheAgent(t *testing.T) {
	r, stop := pinnedSwitch(t)
	ctx, interrupt := context.WithCancel(t.Context())
	var out agenttest.Log
	code := make(chan int)
	go func() {
		code <- Run(ctx, []string{"show", "dips", "--watch", "--interval", "100ms", "--db-config", r.Redis.ConfigPath()}, nil, &out, &out)
	}()
	for _, step := range []struct {
		do   func()
		want string
	}{{func() {}, "draining"}, {stop, "This state is stale: the agent stopped"}, {r.Redis.Stop, "Error: cannot reach STATE_DB"}} {
		step.do()
		r.Until("the watch shows "+step.want, func() bool { return strings.Contains(out.String(), step.want) })
	}
	if interrupt(); <-code != 0 {
		t.Error("an interrupted watch fails")
	}
}

func TestTechsupportGoesOnAfterErrors(t *testing.T) {
	r, _ := pinnedSwitch(t)
	for config, want := range map[string]string{r.Redis.ConfigPath(): "198.18.0.1", t.TempDir() + "/none": "Error: "} {
		var out strings.Builder
		code := Run(t.Context(), []string{"show", "techsupport", "--db-config", config}, nil, &out, io.Discard)
		if _, last, _ := strings.Cut(out.String(), "=== prism show migrated ==="); code != 0 || !strings.Contains(last, want) {
			t.Errorf("exit code %d, and the last section lacks %q:\n%s", code, want, &out)
		}
	}
}
