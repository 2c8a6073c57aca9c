package edit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/config/file"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

const sample = "vips: {web: {address: 10.200.0.1, port: 80}}\npools: {web: {dips: {s1: {address: 10.0.1.2}}}}\n"

var (
	web = schema.ID{Table: schema.VIP, Name: "web"}
	s1  = schema.ID{Table: schema.DIP, Pool: "web", Name: "s1"}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start returns databases, on separate servers, that hold the sample.
func start(t *testing.T) Databases {
	s := redistest.StartWith(t, localredis.Options{Split: true})
	dbs := Databases{s.DB(sonic.ConfigDB), s.DB(sonic.ApplDB), s.DB(sonic.StateDB)}
	must(t, fromFile(t, dbs, sample).Commit(t.Context(), false))
	return dbs
}

func fromFile(t *testing.T, dbs Databases, text string) *Edit {
	t.Helper()
	f, err := file.Read("f", strings.NewReader(text))
	must(t, err)
	e, err := Begin(t.Context(), dbs)
	must(t, err)
	e.Replace(f)
	return e
}

func TestARaceWritesNothing(t *testing.T) {
	ctx, dbs := t.Context(), start(t)
	e := fromFile(t, dbs, "pools: {web: {dips: {s1: {address: 10.0.1.2, weight: 0}, s2: {address: 10.0.2.2}}}}")
	must(t, dbs.Config.Del(ctx, s1.Key()).Err())
	if err := e.Commit(ctx, true); !errors.Is(err, errRaced) {
		t.Errorf("got %v, want %v", err, errRaced)
	}
	if keys := append(dbs.Config.Keys(ctx, "PRISM_DIP*").Val(), dbs.State.Keys(ctx, "*").Val()...); len(keys) > 0 {
		t.Errorf("%v were written", keys)
	}
}

func TestAFileIsOneTransaction(t *testing.T) {
	dbs := start(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	text := "pools:\n  web:\n    dips:\n"
	for i := range 1000 {
		text += fmt.Sprintf("      10.1.%d.%d:\n", i/256, i%256)
	}
	e, calls := fromFile(t, dbs, text), []int{}
	done := make(chan error)
	dbs.Config.Watch(ctx, sonic.WatchOptions{Tables: schema.ConfigTables(), OnChange: func(changes []sonic.Change) {
		if calls = append(calls, len(changes)); len(calls) == 1 {
			go func() { done <- e.Commit(t.Context(), false) }()
		} else {
			cancel()
		}
	}})
	if must(t, <-done); fmt.Sprint(calls) != "[2 1001]" {
		t.Errorf("a watcher saw %v changes, want 2 rows and then 1001 at once", calls)
	}
}

// publish plays an agent that has read CONFIG_DB.
func publish(t *testing.T, dbs Databases, r statedb.Report) {
	rows, err := dbs.Config.ReadTables(t.Context(), schema.ConfigTables()...)
	must(t, err)
	r.Agent = statedb.Agent{Status: statedb.Running, Heartbeat: time.Now().Unix() + 2, ConfigDigest: statedb.Digest(rows)}
	must(t, statedb.NewWriter(dbs.State).Write(t.Context(), &r))
}

func server(status, admin string, connections int) statedb.Report {
	return statedb.Report{DIPs: []statedb.DIP{{VIP: "web", Pool: "web", Name: "s1", Weight: 1, Status: status, AdminStatus: admin, Connections: connections}}}
}

func TestWaitFollowsADrain(t *testing.T) {
	dbs := start(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	publish(t, dbs, server("drained", "drain", 0)) // left from before the change, and not to be believed
	must(t, dbs.Config.HSet(ctx, s1.Key(), "admin_status", "drain").Err())
	next := []statedb.Report{server("draining", "drain", 7), server("failed", "drain", 2), server("drained", "drain", 0)}
	var seen []int
	must(t, Wait(ctx, dbs, []schema.ID{s1}, func(p Progress) {
		publish(t, dbs, next[len(seen)])
		seen = append(seen, p.Connections)
	}))
	if fmt.Sprint(seen) != "[0 7 2]" {
		t.Errorf("waited through %v connections, want [0 7 2]", seen)
	}
}

func TestWaitSaysWhyADrainIsNotOver(t *testing.T) {
	dbs := start(t)
	report := server("draining", "drain", 1)
	report.DIPs[0].Reason = "1 idle connection left, given up in 13m"
	publish(t, dbs, report)
	w := waiter{dbs: dbs, ids: []schema.ID{s1}} // without rows, s1 is deleted
	p, err := w.judge(t.Context())
	if want := "server s1 of VIP web is draining: 1 idle connection left, given up in 13m"; err != nil || p.Text != want {
		t.Errorf("got %q, %v; want %q", p.Text, err, want)
	}
}

func TestWaitVerdicts(t *testing.T) {
	dbs := start(t)
	vip := func(v statedb.VIP) statedb.Report { v.Name = "web"; return statedb.Report{VIPs: []statedb.VIP{v}} }
	moving := server("active", "up", 0)
	moving.VIPs = []statedb.VIP{{Name: "web", Status: "waiting", Reason: "no room"}}
	for _, c := range []struct {
		id     schema.ID
		report statedb.Report
		want   string
	}{
		{s1, server("active", "up", 5), "done"},
		{s1, moving, "waits: VIP web is waiting: no room"},
		{s1, server("failed", "up", 0), "waits: server s1 of VIP web is failed"},
		{s1, server("drained", "drain", 0), "fails: server s1 of VIP web has admin_status drain"},
		{s1, statedb.Report{Errors: []statedb.Error{{Key: s1.Key(), Reason: "why"}}}, "fails: the agent refused PRISM_DIP|web|s1: why"},
		{web, vip(statedb.VIP{Status: "active"}), "done"},
		{web, vip(statedb.VIP{Status: "error", Reason: "why"}), "fails: VIP web: why"},
		{web, vip(statedb.VIP{Status: "active", Deleted: true, Connections: 3}), "waits: VIP web is draining: connections left: 3"},
	} {
		publish(t, dbs, c.report)
		w := waiter{dbs: dbs, ids: []schema.ID{c.id}, rows: fromFile(t, dbs, sample).Rows()}
		got := "done"
		if p, err := w.judge(t.Context()); err != nil {
			got = "fails: " + err.Error()
		} else if p.Text != "" {
			got = "waits: " + p.Text
		}
		if !strings.HasPrefix(got, c.want) {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}

	must(t, dbs.State.FlushDB(t.Context()).Err())
	w := waiter{dbs: dbs, ids: []schema.ID{s1}, alive: time.Now().Add(-2 * agentGrace)}
	if _, err := w.poll(t.Context()); err == nil || !strings.Contains(err.Error(), "the configuration is saved") {
		t.Errorf("with the agent long gone: got %v", err)
	}
}
