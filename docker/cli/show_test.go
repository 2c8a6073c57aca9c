package cli_test

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

func (s *session) publish(status string, packets uint64) {
	now := time.Now().Add(statedb.StaleAfter - time.Second).Unix() // so that it stays fresh on a slow machine
	report := &statedb.Report{
		Agent: statedb.Agent{
			Status: status, Reason: "why", Version: "1.0.0", Target: "xdp", Heartbeat: now, Started: now - 3725, SCTEntries: 9, MCTEntries: 1,
			DivertedSYNs: 4, LeaseLapses: 2, Unavailable: "divert,lease",
		},
		VIPs: []statedb.VIP{
			{Name: "web", Status: "active", Address: "10.200.0.1", Port: 80, Mode: "nat", Pool: "web", Bins: 1000, Serving: true, Packets: packets, Bytes: 1 << 40},
			{Name: "007", Status: "waiting", Reason: "two\nlines \x1b[31m", Address: "2001:db8::1", Port: 443},
		},
		DIPs: []statedb.DIP{
			{VIP: "web", Name: "s1", Status: "draining", Address: "10.0.1.2", Port: 80, Weight: 2, AdminStatus: "drain", Connections: 9, Packets: packets, DrainLeft: 780},
			{VIP: "007", Name: "2001:db8::2", Status: "active", Address: "2001:db8::2", Port: 443},
		},
		SCTs:    []statedb.SCT{{VIP: "web", Connections: 9, Active: 8, Closing: 1, MeanLifetime: 1.25, LongLived: true}},
		Pins:    []statedb.Pin{{VIP: "web", Signature: "0001c0000207a028", DIP: "s1", Bin: 7, Client: "192.0.2.7:41000", Since: now + 1000}},
		Updates: []statedb.Update{{VIP: "web", Serial: 3, BinsMoved: 200, BinsDiverted: 50, Duration: 12}},
		Errors:  []statedb.Error{{Key: "PRISM_DIP|web|s9", Reason: `weight "x"`}},
		Drops:   map[string]uint64{"fragment": packets, "no_server": 0},
	}
	s.must(statedb.NewWriter(s.DB(sonic.StateDB)).Write(s.t.Context(), report))
	s.must(statedb.NewCountersWriter(s.DB(sonic.CountersDB)).Write(s.t.Context(), report))
}

// clock matches what depends on the moment at which a page was made.
var clock = regexp.MustCompile(`-?\d+s ago|(Last cleared at ).*|("cleared": )\d+`)

// samePage compares both forms of a page, each after a call of before, and returns the plugin's table.
func (s *session) samePage(page string, before func()) (shown result) {
	s.t.Helper()
	for _, format := range []string{" --json", ""} {
		content := func(r result) (v any) {
			text := clock.ReplaceAllString(r.Out, "${1}${2}0")
			if json.Unmarshal([]byte(text), &v) != nil {
				return text
			}
			return v
		}
		var want result
		for began := (time.Time{}); time.Since(began) > statedb.StaleAfter; { // again, if the state may have gone stale between the two
			began = time.Now()
			before()
			want, shown = s.prism("show "+page+format), s.sonic("show prism "+page+format)
		}
		if shown.Code != want.Code || !reflect.DeepEqual(content(shown), content(want)) {
			s.t.Errorf("%s:\nbinary: %+v\nplugin: %+v", page+format, want, shown)
		}
	}
	return shown
}

func TestSamePages(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	s := newSession(t)
	agent := func(status string, packets uint64) func() { return func() { s.publish(status, packets) } }
	for _, page := range []string{"status", "dips", "status --check", "vips --interval 2", "vips --watch --interval 0.01", "vips --watch --interval soon"} {
		s.samePage(page, func() {})
	}
	for _, page := range []string{"status", "status --check", "vips", "dips", "dips web", `dips "web"`, "dips nobody", "sct", "sct 007", "migrated", "updates", "counters"} {
		s.samePage(page, agent(statedb.Running, 100))
	}
	for _, status := range []string{statedb.Waiting, statedb.Stopped} {
		s.samePage("status --check", agent(status, 100))
		if r := s.samePage("vips", agent(status, 100)); !strings.HasPrefix(r.Out, "This state is stale") {
			t.Errorf("the state of a %s agent is not marked:\n%s", status, r.Out)
		}
	}

	if a, b := s.prism("clear counters"), s.sonic("sonic-clear prism counters"); a != b {
		t.Errorf("clear:\nbinary: %+v\nplugin: %+v", a, b)
	}
	for packets, want := range map[uint64]string{142: "42", 30: "30"} { // 30: the counters have started again
		if r := s.samePage("counters", agent(statedb.Running, packets)); !regexp.MustCompile(`web +s1 +` + want + ` `).MatchString(r.Out) {
			t.Errorf("want %s packets since the baseline:\n%s", want, r.Out)
		}
	}
}
