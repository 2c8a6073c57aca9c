// Package spin holds models of a bin's move, and of divert and the lease, for the
// Spin model checker, and the tests that run them.
package spin

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/need"
)

func TestMove(t *testing.T) {
	check(t, "bin.pml", []string{"sound", "lossy"},
		[]string{"paper", "nofence", "late", "mctfirst", "nolinger", "notrap", "nowait", "noconfirm", "hasty"})
}

func TestDivertAndLease(t *testing.T) {
	check(t, "divert.pml", []string{"sound"}, []string{
		"nofence", "nowait", "notopened", "noconfirm", "earlylift", "norefusal", "deletes", "norefence", "keepheld", "trustclose", "repeat",
	})
}

// check requires that no connection changes server in some variants of a model, and that one does in the others.
func check(t *testing.T, file string, hold, fail []string) {
	spin, cc := need.Program(t, "spin"), need.Program(t, "cc")
	model, err := filepath.Abs(file)
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	run := func(t *testing.T, program string, args ...string) string {
		t.Helper()
		cmd := exec.Command(program, args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, out)
		}
		return string(out)
	}
	run(t, spin, "-a", model)
	run(t, cc, "-O1", "-w", "-DSAFETY", "-o", "pan", "pan.c")
	pan := filepath.Join(dir, "pan")

	for _, variant := range hold {
		t.Run(variant+" holds", func(t *testing.T) {
			out := run(t, pan, "-E", "-w22", "-N", variant)
			if !strings.Contains(out, "errors: 0") || strings.Contains(out, "too small") || strings.Contains(out, "not completed") {
				t.Errorf("want a whole search without errors:\n%s", out)
			}
		})
	}
	for _, variant := range fail {
		t.Run(variant+" fails", func(t *testing.T) {
			if out := run(t, pan, "-E", "-w18", "-N", variant); !strings.Contains(out, "assertion violated ((server==0)||(server==dip))") {
				t.Errorf("want a connection that changes server:\n%s", out)
			}
		})
	}
}
