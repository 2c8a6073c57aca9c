package host

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

func TestGroupLimit(t *testing.T) {
	root := t.TempDir()
	for name, text := range map[string]string{
		"a/b/memory.max": "max\n", "a/memory.max": "500\n", "memory/c/memory.limit_in_bytes": "300\n",
	} {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for membership, want := range map[string]uint64{"0::/a/b\n": 500, "3:cpu:/a\n2:memory:/c\n": 300, "0::/\n": 1000, "": 1000} {
		if got := groupLimit(root, membership, 1000); got != want {
			t.Errorf("%q: %d, want %d", membership, got, want)
		}
	}
}

func TestWarmRestart(t *testing.T) {
	db, ctx := redistest.Start(t).DB(sonic.StateDB), t.Context()
	expect := func(r *Reporter, stage Stage, state, count string) {
		t.Helper()
		if err := r.Report(ctx, stage, ""); err != nil {
			t.Fatal(err)
		}
		if row := db.HGetAll(ctx, "WARM_RESTART_TABLE|prism").Val(); row["state"] != state || row["restore_count"] != count {
			t.Errorf("got %v, want %s and %s", row, state, count)
		}
	}
	expect(NewReporter(db), Reconciled, "disabled", "0")
	db.HSet(ctx, "WARM_RESTART_ENABLE_TABLE|system", "enable", "true")
	r := NewReporter(db)
	expect(r, Restored, "restored", "1")
	expect(r, Reconciled, "reconciled", "1")
	expect(NewReporter(db), Replayed, "replayed", "2")
}
