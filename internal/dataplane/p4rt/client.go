package p4rt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// Why a connection ends, besides what gRPC reports.
var (
	ErrClosed  = errors.New("the connection is closed")
	ErrDeposed = errors.New("another client has become the target's primary")
	ErrHung    = errors.New("the target does not answer")
)

const (
	defaultTimeout = 10 * time.Second
	closeGrace     = 250 * time.Millisecond
	// loadPatience is how many timeouts the loading of a pipeline may take.
	loadPatience = 12
	// The most updates, and the most filters, in one request.
	writeSize = 2048
	readSize  = 32768
)

// ClientOptions say how to reach a target.
type ClientOptions struct {
	Address  string
	Security Security
	DeviceID uint64
	// Timeout is how long the target may leave a call unanswered. Zero is 10 s.
	Timeout time.Duration
	// Standby, if set, is called when Connect starts to wait for another client to leave.
	Standby func()
}

// Client is one term as a target's primary. It never reconnects: after Done
// the caller connects again, and reads the tables afresh. It is safe for
// concurrent use, but for Receive.
type Client struct {
	options ClientOptions
	conn    *grpc.ClientConn
	rpc     p4v1.P4RuntimeClient
	life    context.Context
	end     context.CancelCauseFunc

	stream     p4v1.P4Runtime_StreamChannelClient
	outbox     chan *p4v1.StreamMessageRequest // nil ends it
	election   *p4v1.Uint128
	early      []*Message // what came before arbitration had ended
	redelivers bool
	closing    atomic.Bool
}

// Connect returns once the client is the target's primary. It waits for as long
// as another client is, and fails if the target cannot be reached. The context
// bounds only Connect.
func Connect(ctx context.Context, o ClientOptions) (*Client, error) {
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	conn, err := Dial(o.Address, o.Security)
	if err != nil {
		return nil, err
	}
	c := &Client{options: o, conn: conn, rpc: p4v1.NewP4RuntimeClient(conn), outbox: make(chan *p4v1.StreamMessageRequest, outboxSize)}
	c.life, c.end = context.WithCancelCause(context.Background())
	context.AfterFunc(c.life, func() { _ = conn.Close() })
	stop := context.AfterFunc(ctx, func() { c.end(context.Cause(ctx)) })
	defer stop()
	go c.watch()
	if err := c.arbitrate(); err != nil {
		return nil, c.fail(err)
	}
	go c.drainOutbox()
	return c, nil
}

// Close ends the connection, and with it the client's term. It first gives the
// target a moment to take the packets and acknowledgements that are queued.
func (c *Client) Close() {
	if !c.closing.Swap(true) {
		ctx, cancel := context.WithTimeout(c.life, closeGrace)
		defer cancel()
		_ = c.send(ctx, nil)
		<-ctx.Done()
	}
	c.end(ErrClosed)
	_ = c.conn.Close()
}

// Done is closed when the connection is over.
func (c *Client) Done() <-chan struct{} { return c.life.Done() }

// Err says why the connection is over, or is nil.
func (c *Client) Err() error { return context.Cause(c.life) }

// Fail ends the connection because of err, unless it is over already.
func (c *Client) Fail(err error) { c.end(err) }

// fail ends the connection, and returns the first reason that was given.
func (c *Client) fail(err error) error {
	c.end(err)
	return c.Err()
}

// watchdog ends the connection unless it is stopped, or reset, in time.
func (c *Client) watchdog(limit time.Duration) *time.Timer {
	return time.AfterFunc(limit, func() { c.end(fmt.Errorf("%w within %v", ErrHung, limit)) })
}

// watch notices a hung target while nothing else is asked of it. It makes a
// call, since gRPC servers by default hang up on frequent keepalive pings.
func (c *Client) watch() {
	tick := time.NewTicker(c.options.Timeout / 4)
	defer tick.Stop()
	for {
		select {
		case <-c.life.Done():
			return
		case <-tick.C:
			dog := c.watchdog(c.options.Timeout)
			_, err := c.rpc.Capabilities(c.life, &p4v1.CapabilitiesRequest{})
			dog.Stop()
			if status.Code(err) == codes.Unavailable { // any other answer is a sign of life
				c.end(err)
			}
		}
	}
}

// Pipeline returns the target's P4Info and cookie, or nil if it has no pipeline.
func (c *Client) Pipeline(ctx context.Context) (*p4v1.ForwardingPipelineConfig, error) {
	defer c.watchdog(c.options.Timeout).Stop()
	response, err := c.rpc.GetForwardingPipelineConfig(ctx, &p4v1.GetForwardingPipelineConfigRequest{
		DeviceId:     c.options.DeviceID,
		ResponseType: p4v1.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE,
	})
	if status.Code(err) == codes.FailedPrecondition { // BMv2's way to say none
		return nil, nil
	}
	if err != nil {
		return nil, cmp.Or(c.Err(), err)
	}
	if config := response.GetConfig(); config.GetP4Info() != nil || config.GetCookie() != nil {
		return config, nil
	}
	return nil, nil
}

// SetPipeline loads a pipeline, which empties every table.
func (c *Client) SetPipeline(ctx context.Context, config *p4v1.ForwardingPipelineConfig) error {
	dog := c.watchdog(loadPatience * c.options.Timeout)
	defer dog.Stop()
	_, err := c.rpc.SetForwardingPipelineConfig(ctx, &p4v1.SetForwardingPipelineConfigRequest{
		DeviceId:   c.options.DeviceID,
		ElectionId: c.election,
		Action:     p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT,
		Config:     config,
	})
	if err != nil {
		return c.fail(err)
	}
	return nil
}

// Write applies updates, in any order and in as many requests as it takes.
// The first result is nil if all succeeded, or else has a status error or
// nil for each. The second means that the outcome is unknown; the connection is
// then over, so that the target refuses whatever is still on its way.
func (c *Client) Write(ctx context.Context, updates []*p4v1.Update) ([]error, error) {
	var errs []error
	for at := 0; at < len(updates); at += writeSize {
		part := updates[at:min(at+writeSize, len(updates))]
		dog := c.watchdog(c.options.Timeout)
		_, err := c.rpc.Write(ctx, &p4v1.WriteRequest{DeviceId: c.options.DeviceID, ElectionId: c.election, Updates: part})
		dog.Stop()
		if err == nil {
			continue
		}
		each := UpdateErrors(err)
		if len(each) != len(part) {
			return nil, c.fail(err)
		}
		if errs == nil {
			errs = make([]error, len(updates))
		}
		copy(errs[at:], each)
	}
	return errs, nil
}

// Read calls visit for every entity that matches one of the filters. The
// timeout applies to each part of the answer, not to the whole.
func (c *Client) Read(ctx context.Context, filters []*p4v1.Entity, visit func(*p4v1.Entity) error) error {
	for part := range slices.Chunk(filters, readSize) {
		if err := c.read(ctx, part, visit); err != nil {
			return cmp.Or(c.Err(), err)
		}
	}
	return nil
}

func (c *Client) read(ctx context.Context, filters []*p4v1.Entity, visit func(*p4v1.Entity) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dog := c.watchdog(c.options.Timeout)
	defer dog.Stop()
	stream, err := c.rpc.Read(ctx, &p4v1.ReadRequest{DeviceId: c.options.DeviceID, Entities: filters})
	if err != nil {
		return err
	}
	for {
		response, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		dog.Reset(c.options.Timeout)
		for _, entity := range response.Entities {
			if err := visit(entity); err != nil {
				return err
			}
		}
	}
}
