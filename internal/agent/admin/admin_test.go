package admin

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// endless lists connections for as long as anybody listens.
type endless struct {
	Backend
	ended chan error
}

func (e endless) Connections(_ context.Context, f Filter, page func([]Connection) error) error {
	for {
		if err := page([]Connection{{VIP: f.VIP}}); err != nil {
			e.ended <- err
			return err
		}
	}
}

func (endless) Cheapest(context.Context, string, int) ([]string, error) {
	return nil, errors.New("too few servers")
}

func serve(t *testing.T, path string) (endless, context.CancelFunc) {
	t.Helper()
	l, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	b, served := endless{ended: make(chan error, 1)}, make(chan error)
	ctx, stop := context.WithCancel(t.Context())
	go func() { served <- Serve(ctx, l, b) }()
	t.Cleanup(func() {
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return b, stop
}

func TestSocketIsPrivateHoweverDeep(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("deep/", 40))
	if err := os.MkdirAll(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, "agent.sock")
	c := NewClient(path)
	if _, err := c.Cheapest(t.Context(), "web", 1); !errors.Is(err, ErrNoAgent) {
		t.Errorf("with no socket: %v", err)
	}
	serve(t, path)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	if _, err := c.Cheapest(t.Context(), "web", 1); err == nil || err.Error() != "too few servers" {
		t.Errorf("the backend's refusal came as %v", err)
	}
}

func TestStreamEndsWithEitherSide(t *testing.T) {
	path := filepath.Join(t.TempDir(), "agent.sock")
	b, stop := serve(t, path)
	enough := errors.New("enough")
	if err := NewClient(path).Connections(t.Context(), Filter{}, func([]Connection) error { return enough }); !errors.Is(err, enough) {
		t.Errorf("got %v", err)
	}
	if <-b.ended == nil {
		t.Error("the listing went on after its reader had gone")
	}

	err := NewClient(path).Connections(t.Context(), Filter{}, func([]Connection) error { stop(); return nil })
	if err == nil || !strings.Contains(err.Error(), "cut short") {
		t.Errorf("a listing that the agent did not finish gave %v", err)
	}
}
