// Package devicetest starts P4Runtime targets that last as long as a test.
package devicetest

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bmv2"
	"github.com/prism-lb/prism/internal/dev/need"
)

// Serve serves a plane on a unix socket, until stop is called or the test ends.
func Serve(t testing.TB, plane pipeline.Plane) (address string, stop func()) {
	t.Helper()
	address = "unix://" + filepath.Join(shortDir(t), "p4rt")
	_, stop = ServeAt(t, plane, address, p4rt.Security{})
	return address, stop
}

// ServeAt is Serve on a given address. It returns the one that was bound.
func ServeAt(t testing.TB, plane pipeline.Plane, address string, s p4rt.Security) (bound string, stop func()) {
	t.Helper()
	l, err := p4rt.Listen(address, s)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- p4server.Serve(ctx, l, plane, p4server.Options{}) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			t.Errorf("serve: %v", err)
		}
	})
	t.Cleanup(stop)
	return l.Addr().String(), stop
}

// BMv2 starts a switch that has no port but the CPU's, which takes no
// privilege. The test is skipped if BMv2 is not on PATH.
func BMv2(t testing.TB) *bmv2.Switch {
	t.Helper()
	need.P4Tool(t, bmv2.Program)
	s, err := bmv2.Start(t.Context(), bmv2.Options{Dir: shortDir(t), CPUPort: bmv2.CPUPort})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Stop)
	return s
}

// shortDir is t.TempDir without the test's name, which a socket's path has no room for.
func shortDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "p4rt")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
