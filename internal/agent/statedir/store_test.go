package statedir

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"
)

type value struct{ Names []string }

func open(t testing.TB, path string) *Dir {
	t.Helper()
	d, err := Open(t.Context(), path, func() { t.Error("the directory is busy") })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func TestSecondOpenWaitsItsTurn(t *testing.T) {
	path := t.TempDir() + "/made/here"
	first := open(t, path)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the directory is not for its owner only: %v, %v", info, err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	if _, err := Open(ctx, path, cancel); !errors.Is(err, context.Canceled) {
		t.Fatalf("a second Open returned %v", err)
	}
	second, err := Open(t.Context(), path, func() { _ = first.Close() })
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = second.Close() }()
	if other := open(t, t.TempDir()); second.Instance() != first.Instance() || other.Instance() == first.Instance() {
		t.Errorf("instances %s, then %s, and elsewhere %s", first.Instance(), second.Instance(), other.Instance())
	}
}

func TestDamagedFileIsSetAside(t *testing.T) {
	d := open(t, t.TempDir())
	if v, err := Load[value](d, "f"); v != nil || err != nil {
		t.Fatalf("no file: %v, %v", v, err)
	}
	if err := d.Save("f", value{[]string{"web <&>"}}); err != nil {
		t.Fatal(err)
	}
	if v, err := Load[value](d, "f"); err != nil || v.Names[0] != "web <&>" {
		t.Fatalf("read back %v, %v", v, err)
	}
	good, _ := os.ReadFile(d.Path("f"))
	for _, bad := range []string{"", "{}", "null", string(good[:len(good)/2]), strings.Replace(string(good), "web", "wed", 1)} {
		if err := d.Replace("f", []byte(bad)); err != nil {
			t.Fatal(err)
		}
		if v, err := Load[value](d, "f"); v != nil || !errors.Is(err, ErrDamaged) {
			t.Errorf("%q: %v, %v", bad, v, err)
		}
		if kept, err := os.ReadFile(d.Path("f.damaged")); err != nil || string(kept) != bad {
			t.Errorf("%q was kept as %q, %v", bad, kept, err)
		}
	}
}

func TestNewerFileIsLeftAlone(t *testing.T) {
	d := open(t, t.TempDir())
	if err := d.Replace("f", []byte(`{"version":2}`)); err != nil {
		t.Fatal(err)
	}
	if _, err := Load[value](d, "f"); !errors.Is(err, ErrNewer) {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(d.Path("f")); err != nil {
		t.Error(err)
	}
}

func TestSaverTriesAgain(t *testing.T) {
	d := open(t, t.TempDir())
	if err := os.Mkdir(d.Path("f.new"), 0o700); err != nil { // in the way of the draft
		t.Fatal(err)
	}
	s := NewSaver(d, "f")
	s.Put(func() any { return value{[]string{"old"}} })
	s.Put(func() any { return value{[]string{"new"}} })
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	failures := 0
	s.Run(ctx, func(err error) {
		if err == nil {
			cancel()
		} else if failures++; os.Remove(d.Path("f.new")) != nil {
			t.Error(err)
		}
	})
	if v, err := Load[value](d, "f"); failures != 1 || err != nil || v == nil || v.Names[0] != "new" {
		t.Errorf("after %d failures the file holds %v, %v", failures, v, err)
	}
}

func FuzzLoad(f *testing.F) {
	d := open(f, f.TempDir())
	if err := d.Save("f", value{[]string{"a"}}); err != nil {
		f.Fatal(err)
	}
	good, _ := os.ReadFile(d.Path("f"))
	f.Add(good)
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := d.Replace("f", text); err != nil {
			t.Fatal(err)
		}
		if v, err := Load[value](d, "f"); v == nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
			t.Errorf("neither read nor refused: %v", err)
		}
	})
}
