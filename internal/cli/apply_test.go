package cli

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

// writes returns the server's count of changes to any key.
func (s configShell) writes() string {
	info := s.DB(sonic.ConfigDB).Info(s.t.Context(), "persistence").Val()
	return regexp.MustCompile(`rdb_changes_since_last_save:(\d+)`).FindStringSubmatch(info)[1]
}

func TestApplyLeavesThingsAlone(t *testing.T) {
	s := configShell{redistest.Start(t), t}
	data, err := os.ReadFile("../../examples/prism.yaml")
	if err != nil {
		t.Fatal(err)
	}
	sample := string(data)
	s.run("apply -", sample, 0, "Applied: 10 added, 0 changed, 0 deleted.")
	ctx := t.Context()
	s.DB(sonic.ConfigDB).HSet(ctx, "PRISM_VIP|web", "Port", " 80", "NULL", "NULL")
	s.DB(sonic.ConfigDB).HSet(ctx, "PRISM_POOL|api", "NULL", "NULL")
	s.DB(sonic.StateDB).HSet(ctx, "PRISM_VIP_TABLE|web", "connections", 3, "bins", 1000)
	edited := func(from, to string) string { return strings.Replace(sample, from, to, 1) }

	before := s.writes()
	s.run("apply -", sample, 0, "No change")
	s.run("apply - --force", s.run("export", "", 0, "vips:"), 0, "No change")
	s.run("apply - --json", s.run("export --json", "", 0, "PRISM_VIP"), 0, `"changes": []`)
	s.run("apply -", "", 1, "the file is empty")
	s.run("apply -", sample[:strings.Index(sample, "port: 8080")], 1, "not valid YAML")
	s.run("apply -", edited("weight", "wieght"), 1, `line 17: PRISM_DIP|web|s1: unknown field "wieght"; did you mean "weight"?`)
	s.run("apply -", edited("10.0.3.2", "10.0.1.2"), 1, "line 19: PRISM_DIP|web|s3: servers s1 and s3 of pool web have the same address")
	s.run("apply -", edited("    port: 443\n", ""), 1, "line 4: PRISM_VIP|api: port is missing")
	s.run("apply -", "global: {}", 1, "which needs tunnel_source")
	s.run("apply -", edited("port: 80}", "port: 81}"), 1, "line 3: PRISM_VIP|web: a change of address, port, mode or bins would cut")
	s.run("apply - --dry-run", edited("weight: 2", "weight: 3"), 0, "weight 2 -> 3\n\nDry run, nothing written: 0 to add, 1 to change, 0 to delete.")
	s.run("apply /no/such/file", "", 1, "no such file")
	s.run("apply .", "", 1, "is a directory")
	if after := s.writes(); after != before {
		t.Errorf("Redis counts %s writes, and had %s", after, before)
	}
}

func TestApplyReplacesOnlyItsSections(t *testing.T) {
	s := configShell{redistest.Start(t), t}
	s.run("apply ../../examples/config_db.json", "", 0, "10 added")
	s.run("apply - --force", "pools: {web: {dips: {s1: {address: 10.0.1.2, port: 8080, weight: 2}}}}", 0, "0 added, 0 changed, 5 deleted")
	s.run("export", "", 0, "pools:\n  web:\n    dips:\n      s1: {address: 10.0.1.2, port: 8080, weight: 2}\nglobal:\n  tunnel_source")
	if forced := s.DB(sonic.StateDB).Keys(t.Context(), "PRISM_FORCE_TABLE|*").Val(); len(forced) != 4 {
		t.Errorf("forced %v, want the four servers that were deleted", forced)
	}

	s.DB(sonic.ConfigDB).HSet(t.Context(), "PRISM_VIP|bad name", "port", "x")
	s.run("export", "", 0, "CONFIG_DB has bad rows")
	s.run("apply -", "{vips: {}, pools: {}, global: {}, ports: {}}", 0, "6 deleted")
	s.run("export", "", 0, "vips: {}\npools: {}\nglobal: {}\nports: {}\n")
}
