package sonic_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

type row = map[string]string

// orchagent reads what a Producer writes, so the keys must be SONiC's.
func TestProducerWritesWhatSONiCExpects(t *testing.T) {
	t.Parallel()
	ctx, db := t.Context(), redistest.Start(t).DB(sonic.ApplDB)
	sub := db.Subscribe(ctx, "T_CHANNEL@0")
	defer func() { _ = sub.Close() }()
	if _, err := sub.Receive(ctx); err != nil {
		t.Fatal(err)
	}
	p := db.Producer("T")
	if err := errors.Join(p.Set(ctx, "a:b", row{"x": "1"}), p.Set(ctx, "a:b", row{"y": "2"}), p.Set(ctx, "c", nil),
		p.Set(ctx, "d", row{"x": "1"}), p.Delete(ctx, "d"), db.Publish(ctx, "T_CHANNEL@0", "end").Err()); err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(db.SMembersMap(ctx, "T_KEY_SET").Val(), db.SMembers(ctx, "T_DEL_SET").Val(),
		db.HGetAll(ctx, "_T:a:b").Val(), db.HGetAll(ctx, "_T:c").Val(), db.Exists(ctx, "_T:d", "T:a:b").Val())
	if want := "map[a:b:{} c:{} d:{}] [d] map[x:1 y:2] map[NULL:NULL] 0"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for _, want := range []string{"G", "G", "G", "end"} { // once for each key
		if message, err := sub.ReceiveMessage(ctx); err != nil || message.Payload != want {
			t.Fatalf("got %v, %v; want %s", message, err, want)
		}
	}
}

func TestDeleteThenSetLeavesNoOldField(t *testing.T) {
	t.Parallel()
	ctx, db := t.Context(), redistest.Start(t).DB(sonic.ApplDB)
	do(t, db, "HSET", "T:a", "old", "1", "x", "1")
	do(t, db, "HSET", "T:b", "old", "1")
	w := startWatch(t, db, tables("T"))
	w.expect("T a map[old:1 x:1]", "T b map[old:1]")
	p := db.Producer("T")
	if err := errors.Join(p.Delete(ctx, "a"), p.Set(ctx, "a", row{"x": "2"}), p.Set(ctx, "b", row{"x": "2"})); err != nil {
		t.Fatal(err)
	}
	background(t, func(ctx context.Context) { db.Consume(ctx, nil, "T") })
	w.expect("T a map[x:2]", "T b map[old:1 x:2]")
	if err := p.Replace(ctx, "b", row{"y": "3"}); err != nil {
		t.Fatal(err)
	}
	w.expect("T b map[y:3]")
}

func TestConsumeEmptiesALongQueue(t *testing.T) {
	t.Parallel()
	ctx, db := t.Context(), redistest.Start(t).DB(sonic.ApplDB)
	const rows = 1200
	for i := range rows {
		if err := db.Producer("T").Set(ctx, strconv.Itoa(i), row{"x": "1"}); err != nil {
			t.Fatal(err)
		}
	}
	w := startWatch(t, db, tables("T"))
	w.expect() // watching pops nothing
	background(t, func(ctx context.Context) { db.Consume(ctx, nil, "U", "T") })
	for seen := 0; seen < rows; {
		seen += len(receive(t, w.changes))
	}
	if n := db.DBSize(ctx).Val(); n != rows {
		t.Errorf("%d keys are left, want the %d rows alone", n, rows)
	}
}
