package pipetest

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Current requires that sources are as they were when last compiled, which
// recorded their hashes as sha256sum prints them.
func Current(t testing.TB, record, remedy string, sources ...string) {
	t.Helper()
	var now strings.Builder
	for _, pattern := range sources {
		names, err := filepath.Glob(pattern)
		Must(t, err)
		for _, name := range names {
			source, err := os.ReadFile(name)
			Must(t, err)
			fmt.Fprintf(&now, "%x  %s\n", sha256.Sum256(source), name)
		}
	}
	then, err := os.ReadFile(record)
	Must(t, err)
	if string(then) != now.String() {
		t.Errorf("the source has changed since it was compiled: run `%s`\ncompiled:\n%snow:\n%s", remedy, then, &now)
	}
}
