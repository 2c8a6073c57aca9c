package cli_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/need"
)

// What works as modules, and would not as one file, must stop the build.
func TestBundleRefusesWhatOneNamespaceWouldBreak(t *testing.T) {
	python := need.Program(t, "/usr/bin/python3")
	for added, want := range map[string]string{
		"def quote(): pass":             "text.py and clear.py both define quote",
		"json = 1":                      "an import and clear.py both define json",
		"def sorted(): pass":            "Python and clear.py both define sorted",
		"from .text import trim as cut": "write it as `from .module import name`",
	} {
		dir := t.TempDir()
		if err := os.CopyFS(dir, os.DirFS(".")); err != nil {
			t.Fatal(err)
		}
		module := "from .text import trim\n" + added + "\n"
		if err := os.WriteFile(filepath.Join(dir, "plugins/clear.py"), []byte(module), 0o600); err != nil {
			t.Fatal(err)
		}
		out, err := exec.Command(python, filepath.Join(dir, "bundle.py"), dir).CombinedOutput()
		if err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%s: got %v and %q, want %q", added, err, out, want)
		}
	}
}
