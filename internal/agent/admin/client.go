package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// ErrNoAgent is wrapped by the errors that mean that no agent answers.
var ErrNoAgent = errors.New("the agent is not running")

// Client is a Backend at the far end of a socket. It holds nothing open
// between calls.
type Client struct {
	path string
	http http.Client
}

// NewClient returns a client of the socket at path.
func NewClient(path string) *Client {
	return &Client{path, http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, path) },
	}}}
}

// Find returns a client of the agent that reports to a STATE_DB.
func Find(ctx context.Context, stateDB *sonic.DB) (*Client, error) {
	agent, err := statedb.ReadAgent(ctx, stateDB)
	if err != nil {
		return nil, err
	}
	if why := agent.Stale(time.Now()); why != "" {
		return nil, fmt.Errorf("%w: %s", ErrNoAgent, why)
	}
	return NewClient(agent.AdminSocket), nil
}

// Connections implements Backend.
func (c *Client) Connections(ctx context.Context, f Filter, page func([]Connection) error) error {
	return receive(ctx, c, "connections", request{Filter: f}, page)
}

// Bins implements Backend.
func (c *Client) Bins(ctx context.Context, vip string) ([]Bin, error) {
	return call[[]Bin](ctx, c, "bins", request{Name: vip})
}

// Trace implements Backend.
func (c *Client) Trace(ctx context.Context, vip string, client netip.AddrPort) (Trace, error) {
	return call[Trace](ctx, c, "trace", request{Name: vip, Client: client})
}

// Doctor implements Backend.
func (c *Client) Doctor(ctx context.Context) ([]Finding, error) {
	return call[[]Finding](ctx, c, "doctor", request{})
}

// Preview implements Backend.
func (c *Client) Preview(ctx context.Context, rows map[string]map[string]string) (Preview, error) {
	return call[Preview](ctx, c, "preview", request{Rows: rows})
}

// Cheapest implements Backend.
func (c *Client) Cheapest(ctx context.Context, pool string, n int) ([]string, error) {
	return call[[]string](ctx, c, "cheapest", request{Name: pool, Count: n})
}

// callTimeout bounds a call that has one value, against an agent that hangs.
const callTimeout = 30 * time.Second

func call[T any](ctx context.Context, c *Client, name string, args request) (value T, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	err = receive(ctx, c, name, args, func(v T) error { value = v; return nil })
	return value, err
}

func receive[T any](ctx context.Context, c *Client, name string, args request, each func(T) error) error {
	body, err := json.Marshal(args)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://agent/"+name, bytes.NewReader(body))
	if err != nil {
		return err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return c.explain(ctx, errors.Unwrap(err))
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("the agent does not know the request %q (%s); use the agent's own release of prism", name, resp.Status)
	}
	for in := json.NewDecoder(resp.Body); ; {
		var line reply[T]
		switch err := in.Decode(&line); {
		case err != nil:
			return fmt.Errorf("the agent's answer was cut short: %w", err)
		case line.Error != "":
			return errors.New(line.Error)
		case line.Done:
			return nil
		}
		if err := each(line.Value); err != nil {
			return err
		}
	}
}

// explain words a failure to reach the agent.
func (c *Client) explain(ctx context.Context, err error) error {
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("the agent did not answer on %s: %w", c.path, ctx.Err())
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s is for the agent's user only; try sudo: %w", c.path, fs.ErrPermission)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w here: %s does not exist; if the agent is in a container, run this command there", ErrNoAgent, c.path)
	}
	return fmt.Errorf("%w: %w", ErrNoAgent, err)
}
