package sonic_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

const waitLimit = 60 * time.Second

// A watch is a running Watch, as channels.
type watch struct {
	t       testing.TB
	changes chan []sonic.Change
	status  chan error
}

// background runs f until the test ends.
func background(t testing.TB, f func(context.Context)) {
	var wg sync.WaitGroup
	wg.Go(func() { f(t.Context()) })
	t.Cleanup(wg.Wait)
}

func startWatch(t testing.TB, db *sonic.DB, o sonic.WatchOptions) *watch {
	w := &watch{t, make(chan []sonic.Change), make(chan error, 1000)}
	o.OnStatus = func(err error) { w.status <- err }
	o.OnChange = func(c []sonic.Change) {
		select {
		case w.changes <- c:
		case <-t.Context().Done():
		}
	}
	background(t, func(ctx context.Context) { db.Watch(ctx, o) })
	return w
}

func receive[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(waitLimit):
		t.Fatal("the watch said nothing")
		panic("unreachable")
	}
}

// expect checks the next call of OnChange.
func (w *watch) expect(want ...string) {
	w.t.Helper()
	var got []string
	for _, c := range receive(w.t, w.changes) {
		text := fmt.Sprint(c.Table, " ", c.Key, " ", c.Row)
		if c.Row == nil {
			text = c.Table + " " + c.Key + map[bool]string{false: " deleted", true: " lost"}[c.Lost]
		}
		got = append(got, text)
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		w.t.Fatalf("got %q, want %q", got, want)
	}
}

func do(t testing.TB, db *sonic.DB, args ...any) {
	t.Helper()
	if err := db.Do(t.Context(), args...).Err(); err != nil {
		t.Fatal(err)
	}
}

func tables(names ...string) sonic.WatchOptions { return sonic.WatchOptions{Tables: names} }

func TestWatchHandsOverWholeRows(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ConfigDB)
	do(t, db, "HSET", "T|a|b", "x", "1", "NULL", "NULL")
	do(t, db, "HSET", "TT|a", "x", "1")
	w := startWatch(t, db, tables("T", "U"))
	w.expect("T a|b map[x:1]")
	for _, step := range []struct {
		command []any
		want    []string
	}{
		{[]any{"HSET", "T|a|b", "x", "1"}, nil},
		{[]any{"HSET", "TT|a", "x", "2"}, nil},
		{[]any{"HSET", "T|a|b", "y", "2"}, []string{"T a|b map[x:1 y:2]"}},
		{[]any{"HDEL", "T|a|b", "x", "y"}, []string{"T a|b map[]"}},
		{[]any{"RENAME", "T|a|b", "U|*"}, []string{"T a|b deleted", "U * map[]"}},
		{[]any{"SET", "U|*", "text"}, []string{"U * map[WRONGTYPE:not a hash]"}},
		{[]any{"PEXPIRE", "U|*", "1"}, []string{"U * deleted"}},
	} {
		do(t, db, step.command...)
		if step.want != nil {
			w.expect(step.want...)
		}
	}
}

func TestWatchKeepsTransactionsWhole(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ConfigDB)
	w := startWatch(t, db, tables("T"))
	w.expect()
	for round, rows := range []int{10_000, 2000, 300, 2} {
		if _, err := db.TxPipelined(t.Context(), func(pipe redis.Pipeliner) error {
			for i := range rows {
				pipe.HSet(t.Context(), db.Key("T", strconv.Itoa(i)), "round", round)
			}
			return nil
		}); err != nil {
			t.Fatal(err)
		}
		if got := len(receive(t, w.changes)); got != rows {
			t.Fatalf("a transaction of %d rows came as %d", rows, got)
		}
	}
}

func TestWatchSurvivesMoreEventsThanItRemembers(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ApplDB)
	w := startWatch(t, db, tables("ROUTE_TABLE"))
	w.expect()
	err := db.WithTimeout(waitLimit).Eval(t.Context(), `for i = 1, 70000 do redis.call('HSET', 'ROUTE_TABLE:' .. i, 'a', 'b') end return 0`, nil).Err()
	if err != nil {
		t.Fatal(err)
	}
	for seen := 0; seen < 70000; {
		seen += len(receive(t, w.changes))
	}
}

func TestWatchNoticesAFlush(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ApplDB)
	do(t, db, "HSET", "T:a", "x", "1")
	do(t, db, "HSET", "T:b", "x", "1")
	w := startWatch(t, db, tables("T"))
	w.expect("T a map[x:1]", "T b map[x:1]")

	do(t, db, "EVAL", `redis.call('FLUSHDB') return redis.call('HSET', 'T:a', 'x', '1')`, 0)
	w.expect("T b lost")
	do(t, db, "FLUSHDB")
	w.expect("T a lost")

	background(t, func(ctx context.Context) { db.Consume(ctx, nil, "T") })
	if err := db.Producer("T").Delete(t.Context(), "a"); err != nil {
		t.Fatal(err)
	}
	w.expect("T a deleted")
}

func TestWatchWaitsOutAConfigReload(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ConfigDB)
	do(t, db, "HSET", "T|kept", "x", "1")
	do(t, db, "HSET", "T|gone", "x", "1")
	w := startWatch(t, db, tables("T"))
	w.expect("T gone map[x:1]", "T kept map[x:1]")

	do(t, db, "FLUSHDB")
	for !strings.Contains(fmt.Sprint(receive(t, w.status)), "not loaded yet") {
	}
	do(t, db, "SET", sonic.InitializedKey, "0")
	do(t, db, "HSET", "T|kept", "x", "1")
	do(t, db, "HSET", "T|new", "x", "1")
	do(t, db, "SET", sonic.InitializedKey, "1")
	w.expect("T gone lost", "T new map[x:1]")
	if err := receive(t, w.status); err != nil {
		t.Errorf("status after the reload: %v", err)
	}
}

func TestWatchFollowsAPlainRedis(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ConfigDB)
	do(t, db, "DEL", sonic.InitializedKey)
	do(t, db, "CONFIG", "SET", "notify-keyspace-events", "")
	w := startWatch(t, db, sonic.WatchOptions{Tables: []string{"T"}, Unmarked: func() bool { return true }})
	w.expect()
	do(t, db, "HSET", "T|a", "x", "1")
	w.expect("T a map[x:1]")
	do(t, db, "DEL", "T|a")
	w.expect("T a deleted")
}

func TestWatchReconnects(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	db := s.DB(sonic.ApplDB)
	do(t, db, "HSET", "T:a", "x", "1")
	w := startWatch(t, db, tables("T"))
	w.expect("T a map[x:1]")

	s.Stop()
	for receive(t, w.status) == nil {
	}
	if err := s.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	w.expect("T a lost")
	do(t, db, "HSET", "T:a", "x", "1")
	w.expect("T a map[x:1]")
}

func TestWatchReportsAStall(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	db := s.DB(sonic.ApplDB)
	w := startWatch(t, db, tables("T"))
	w.expect()
	s.Pause()
	for receive(t, w.status) == nil {
	}
	s.Resume()
	do(t, db, "HSET", "T:a", "x", "1")
	w.expect("T a map[x:1]")
}
