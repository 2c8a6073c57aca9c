// Package redistest gives a test a private Redis with SONiC's layout.
package redistest

import (
	"testing"

	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/need"
)

// Start runs a server until the test ends, with CONFIG_DB marked as loaded.
func Start(t testing.TB) *localredis.Server {
	t.Helper()
	return StartWith(t, localredis.Options{})
}

// StartWith is Start with options.
func StartWith(t testing.TB, o localredis.Options) *localredis.Server {
	t.Helper()
	need.Program(t, "redis-server")
	s, err := localredis.Start(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}
