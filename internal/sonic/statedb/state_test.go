package statedb

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

func sample() *Report {
	return &Report{
		Agent: Agent{Status: Running, Version: "1.0.0", Heartbeat: 1000, SCTEntries: 7},
		VIPs:  []VIP{{Name: "web", Status: "active", Address: "2001:db8::1", Port: 80, Serving: true, Packets: 1 << 63}},
		DIPs: []DIP{
			{VIP: "web", Name: "2001:db8::2", Status: "active", Bytes: 9},
			{VIP: "web", Name: "s2", Status: "draining", AdminStatus: "drain"},
			{VIP: "web", Name: "s10", Status: "active", Weight: 3},
		},
		SCTs:    []SCT{{VIP: "web", Connections: 7, MeanLifetime: 0.000125}},
		Pins:    []Pin{{VIP: "web", Signature: "0001c0000207a028", DIP: "s2", Since: 990}},
		Updates: []Update{{VIP: "web", BinsMoved: 250}},
		Errors:  []Error{{Key: "PRISM_DIP|web|s*", Reason: "weight \"x\"\nis no number"}},
		Drops:   map[string]uint64{"no_server": 2, "fragment": 3},
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t testing.TB, w *Writer, r *Report) {
	t.Helper()
	if err := w.Write(t.Context(), r); err != nil {
		t.Fatal(err)
	}
}

func expectStored(t *testing.T, db *sonic.DB, want *Report) {
	t.Helper()
	ctx := t.Context()
	got := &Report{
		Agent: must(ReadAgent(ctx, db)), VIPs: must(ReadVIPs(ctx, db)), DIPs: must(ReadDIPs(ctx, db)), SCTs: must(ReadSCTs(ctx, db)),
		Pins: must(ReadPins(ctx, db)), Updates: must(ReadUpdates(ctx, db)), Errors: must(ReadErrors(ctx, db)), Drops: want.Drops,
	}
	if fmt.Sprintf("%+v", got) != fmt.Sprintf("%+v", want) {
		t.Errorf("STATE_DB holds\n%+v\nwant\n%+v", got, want)
	}
}

func TestWritesOnlyWhatChanged(t *testing.T) {
	db := redistest.Start(t).DB(sonic.StateDB)
	w := NewWriter(db)
	write(t, w, sample())
	expectStored(t, db, sample())

	events := db.PSubscribe(t.Context(), "__keyspace@*")
	defer func() { _ = events.Close() }()
	must(events.Receive(t.Context()))
	write(t, w, sample())
	write(t, NewWriter(db), sample()) // nor does a restart rewrite anything
	next := sample()
	next.DIPs[1].Status, next.Pins, next.Agent.Heartbeat = "drained", nil, 1001
	write(t, w, next)
	expectStored(t, db, next)

	for _, want := range []string{"PRISM_DIP_TABLE|web|s2 hset", "PRISM_MCT_TABLE|web|0001c0000207a028 del", "PRISM_AGENT_TABLE|global hset"} {
		m := must(events.ReceiveMessage(t.Context()))
		if _, key, _ := strings.Cut(m.Channel, "__:"); key+" "+m.Payload != want {
			t.Fatalf("the next write was %s %s, want %s", key, m.Payload, want)
		}
	}
}

func TestFollowsAnyHistory(t *testing.T) {
	server := redistest.Start(t)
	db, counters := server.DB(sonic.StateDB), server.DB(sonic.CountersDB)
	w, cw, random := NewWriter(db), NewCountersWriter(counters), rand.New(rand.NewPCG(1, 2))
	for range 100 {
		r, names := sample(), map[string]string{}
		r.DIPs = nil
		for i := range 5 {
			if name := fmt.Sprint("s", i); random.IntN(3) > 0 {
				r.DIPs = append(r.DIPs, DIP{VIP: "web", Name: name, Packets: random.Uint64N(2)})
				names["web:"+name] = "PRISM_DIP:web:" + name
			}
		}
		write(t, w, r)
		write(t, cw, r)
		expectStored(t, db, r)
		got, rows := counters.HGetAll(t.Context(), dipNameMap).Val(), counters.Keys(t.Context(), "COUNTERS:PRISM_DIP:*").Val()
		if !reflect.DeepEqual(got, names) || len(rows) != len(names) {
			t.Fatalf("COUNTERS_DB has the names %v and the rows %v, want %v", got, rows, names)
		}
	}
}

// A field is written one way in a new row and another in a changed one.
func TestEveryFieldOfARowCanChange(t *testing.T) {
	db := redistest.Start(t).DB(sonic.StateDB)
	w, r := NewWriter(db), sample()
	write(t, w, sample())
	change := func(rows *table, row any) {
		for _, f := range rows.fields {
			parseInto(reflect.ValueOf(row).Elem().Field(f.index), "77")
		}
	}
	change(vipRows, &r.VIPs[0])
	change(dipRows, &r.DIPs[1])
	change(sctRows, &r.SCTs[0])
	change(pinRows, &r.Pins[0])
	change(updateRows, &r.Updates[0])
	change(errorRows, &r.Errors[0])
	r.SCTs[0].LongLived, r.SCTs[0].MeanLifetime = true, 1e-7
	write(t, w, r)
	expectStored(t, db, r)
}

func TestAWriteThatFailsMidwayIsMadeGood(t *testing.T) {
	db, reports := redistest.Start(t).DB(sonic.StateDB), [2]*Report{sample(), sample()}
	for i, r := range reports {
		for n := range 3 * batchRows {
			r.DIPs = append(r.DIPs, DIP{VIP: "web", Name: fmt.Sprint("t", n), Bins: i})
		}
	}
	w := NewWriter(db)
	write(t, w, reports[0])
	db.Set(t.Context(), db.Key(DIPTable, "web", fmt.Sprint("t", batchRows)), "not a hash", 0)
	if err := w.Write(t.Context(), reports[1]); err == nil {
		t.Fatal("a key that is no hash was written")
	}
	write(t, w, reports[1])
	expectStored(t, db, reports[1])
}

func TestClearsUpAfterAnEarlierAgent(t *testing.T) {
	db, ctx := redistest.Start(t).DB(sonic.StateDB), t.Context()
	db.HSet(ctx, "PRISM_VIP_TABLE|old", "status", "active")
	db.HSet(ctx, "PRISM_VIP_TABLE|web", "retired_field", "1")
	db.Set(ctx, "PRISM_SCT_TABLE|web", "not a hash", 0)
	others := []string{"PRISM_FORCE_TABLE|vip|web", "PORT_TABLE|Ethernet0"}
	for _, key := range others {
		db.HSet(ctx, key, "a", "b")
	}
	write(t, NewWriter(db), sample())
	expectStored(t, db, sample())
	if db.HExists(ctx, "PRISM_VIP_TABLE|web", "retired_field").Val() {
		t.Error("a field of the earlier agent is left")
	}
	if db.Exists(ctx, others...).Val() != 2 {
		t.Error("a row that is not the writer's was removed")
	}
}

func TestPartialReportKeepsServers(t *testing.T) {
	db := redistest.Start(t).DB(sonic.StateDB)
	write(t, NewWriter(db), sample())
	want := sample()
	want.Agent.Status, want.VIPs, want.Errors = Waiting, nil, nil
	w := NewWriter(db)
	write(t, w, &Report{Agent: want.Agent, Partial: true})
	expectStored(t, db, want)
	write(t, w, &Report{Agent: want.Agent})
	expectStored(t, db, &Report{Agent: want.Agent})
}

func TestRowsReturn(t *testing.T) {
	server := redistest.Start(t)
	db := server.DB(sonic.StateDB)
	w := NewWriter(db)
	write(t, w, sample())

	db.FlushDB(t.Context())
	write(t, w, sample())
	expectStored(t, db, sample())

	// Redis comes back with an older copy, in which a pin is still there.
	db.Save(t.Context())
	next := sample()
	next.Pins, next.Agent.Heartbeat = nil, 1001
	write(t, w, next)
	if err := server.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	write(t, w, next)
	expectStored(t, db, next)

	db.Del(t.Context(), "PRISM_DIP_TABLE|web|s2")
	w.audited = time.Now().Add(-auditEvery)
	write(t, w, next)
	expectStored(t, db, next)
}

func TestPinRowsAreCapped(t *testing.T) {
	db, r := redistest.Start(t).DB(sonic.StateDB), sample()
	for i := range 2 * MaxPinRows {
		r.Pins = append(r.Pins, Pin{VIP: "web", Signature: fmt.Sprintf("%016x", i)})
	}
	write(t, NewWriter(db), r)
	if n := len(must(ReadPins(t.Context(), db))); n != MaxPinRows {
		t.Errorf("%d rows, want %d", n, MaxPinRows)
	}
}

func TestCounters(t *testing.T) {
	db, ctx := redistest.Start(t).DB(sonic.CountersDB), t.Context()
	db.HSet(ctx, "COUNTERS:oid:0x1", "SAI_PORT_STAT_IF_IN_OCTETS", "5")
	w, r := NewCountersWriter(db), sample()
	write(t, w, r)
	db.FlushDB(ctx)
	db.HSet(ctx, "COUNTERS:oid:0x1", "SAI_PORT_STAT_IF_IN_OCTETS", "5")
	write(t, w, r)
	id := db.HGet(ctx, dipNameMap, "web:2001:db8::2").Val()
	if got := db.HGet(ctx, "COUNTERS:"+id, "bytes").Val(); got != "9" {
		t.Errorf("the name map leads to %q, whose bytes are %q", id, got)
	}
	if got := must(ReadDrops(ctx, db)); !reflect.DeepEqual(got, r.Drops) {
		t.Errorf("drops %v, want %v", got, r.Drops)
	}

	write(t, NewCountersWriter(db), &Report{})
	keys := db.Keys(ctx, "*").Val()
	if slices.Sort(keys); !slices.Equal(keys, []string{"COUNTERS:PRISM_DROPS", "COUNTERS:oid:0x1"}) {
		t.Errorf("with no VIP, COUNTERS_DB holds %v", keys)
	}
}

func TestStale(t *testing.T) {
	now := time.Unix(1000, 0)
	for _, c := range []struct {
		agent Agent
		want  string
	}{
		{Agent{Status: Running, Heartbeat: 996}, ""},
		{Agent{Status: Waiting, Heartbeat: 1000}, ""},
		{Agent{}, "no agent has reported to STATE_DB"},
		{Agent{Status: Stopped, Heartbeat: 999}, "the agent stopped 1s ago"},
		{Agent{Status: Running, Heartbeat: 900}, "the agent's last heartbeat was 1m40s ago"},
	} {
		if got := c.agent.Stale(now); got != c.want {
			t.Errorf("%+v: %q, want %q", c.agent, got, c.want)
		}
	}
}

func TestDigestTellsRowsApart(t *testing.T) {
	seen := map[string]int{}
	for i, rows := range []map[string]map[string]string{
		{},
		{"a": {"x": "1"}},
		{"b": {"x": "1"}},
		{"a": {"x": "1", "y": "2"}},
		{"a": {"x": "2", "y": "1"}},
		{"a": {"x": "1"}, "b": {"x": "2"}},
		{"a": {"x": "2"}, "b": {"x": "1"}},
	} {
		if j, ok := seen[Digest(rows)]; ok {
			t.Errorf("sets %d and %d have one digest", j, i)
		}
		seen[Digest(rows)] = i
	}
}
