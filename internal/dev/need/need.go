// Package need lets a test state what it needs from the machine. A test that
// lacks something is skipped with its name; in CI that is a failure instead.
package need

import (
	"os"
	"os/exec"
	"testing"
)

// Root requires the privileges that namespaces and XDP take.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
}

// Program requires a program on PATH, and returns its path.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name+" on PATH")
	}
	return path
}

// P4Tool is Program for p4c and BMv2. No distribution packages them, so even
// CI may go without.
func P4Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		t.Skipf("needs %s on PATH", name)
	}
	return path
}

// Missing ends a test for want of what. It is a skip, unless the test runs in
// CI as root, where everything can be installed.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" && os.Geteuid() == 0 {
		t.Fatalf("needs %s, which CI must provide", what)
	}
	t.Skipf("needs %s", what)
}
