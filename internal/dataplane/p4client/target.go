// Package p4client is the agent's driver for any P4Runtime target that runs
// Prism's program.
package p4client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// ErrIncompatible is wrapped by Connect's error if the target has a pipeline
// that Prism cannot drive.
var ErrIncompatible = errors.New("its pipeline does not fit Prism")

// Options say how to reach and treat a target.
type Options struct {
	// Address is unix:///path or host:port.
	Address  string
	Security p4rt.Security
	// DeviceID is 1 if left zero.
	DeviceID uint64
	// Timeout is how long the target may leave a call unanswered. Zero is 10 s.
	Timeout time.Duration
	// PollInterval is how long an event may wait for others to share its batch,
	// on a target that sends at once what BinCounts has counted. Others get no such leave.
	PollInterval time.Duration
	// Standby, if set, is called when Connect starts to wait behind another agent.
	Standby func()
	// Replace overwrites an incompatible pipeline, and empties the target.
	Replace bool
}

// Target is one term as a target's primary. It does not reconnect. It is safe
// for concurrent use.
type Target struct {
	client    *p4rt.Client
	program   *p4codec.Program
	capacity  pipeline.Capacity
	loaded    bool
	installed installed

	events       chan *Batch
	punts        chan pipeline.Punt
	droppedPunts atomic.Uint64
	received     chan struct{} // closed when receive has ended
}

// Connect becomes the target's primary, and makes it ready. It fails if the
// target cannot be reached, and waits for as long as another agent has it. The
// target refuses every write of an earlier connection from then on. The context
// bounds only Connect.
func Connect(ctx context.Context, o Options) (*Target, error) {
	client, err := p4rt.Connect(ctx, p4rt.ClientOptions{
		Address: o.Address, Security: o.Security, DeviceID: cmp.Or(o.DeviceID, 1), Timeout: o.Timeout, Standby: o.Standby,
	})
	if err != nil {
		return nil, fmt.Errorf("target %s: %w", o.Address, err)
	}
	t := &Target{
		client:    client,
		installed: installed{vips: map[netip.AddrPort]pipeline.VIPID{}, dips: map[pipeline.DIPID]struct{}{}},
		events:    make(chan *Batch, p4rt.MaxUnacknowledged),
		punts:     make(chan pipeline.Punt, maxPunts),
		received:  make(chan struct{}),
	}
	if err = t.ensurePipeline(ctx, o.Replace); err == nil {
		err = t.enableDigests(ctx, o.PollInterval)
	}
	if err != nil {
		client.Fail(err)
		return nil, fmt.Errorf("target %s: %w", o.Address, err)
	}
	t.capacity = t.program.Capacity()
	go t.receive()
	return t, nil
}

// ensurePipeline loads the embedded pipeline only into a target that has none,
// because loading empties the tables.
func (t *Target) ensurePipeline(ctx context.Context, replace bool) error {
	ours, err := p4codec.Embedded()
	if err != nil {
		return err
	}
	present, err := t.adoptPipeline(ctx, ours)
	if errors.Is(err, ErrIncompatible) && replace {
		present, err = false, nil
	}
	if present || err != nil {
		return err
	}
	if err := t.client.SetPipeline(ctx, ours); err != nil {
		return fmt.Errorf("load the pipeline: %w", err)
	}
	t.loaded = true
	// The P4Info is read back for the sizes that the target really has.
	if present, err = t.adoptPipeline(ctx, ours); err == nil && !present {
		t.program, err = p4codec.New(ours.P4Info)
	}
	return err
}

func (t *Target) adoptPipeline(ctx context.Context, ours *p4v1.ForwardingPipelineConfig) (present bool, err error) {
	theirs, err := t.client.Pipeline(ctx)
	if err != nil {
		return false, fmt.Errorf("read the pipeline: %w", err)
	}
	if theirs == nil {
		return false, nil
	}
	info := theirs.P4Info
	if info == nil && theirs.GetCookie().GetCookie() == ours.Cookie.Cookie {
		info = ours.P4Info
	}
	if t.program, err = p4codec.New(info); err != nil {
		return true, fmt.Errorf("%w: %w", ErrIncompatible, err)
	}
	return true, nil
}

// enableDigests asks for one digest in a list, at once: BMv2 stretches any
// timeout to 100 ms or more. Prism's own switch may fill its lists. Neither is
// to suppress duplicates, since each event has its own number.
func (t *Target) enableDigests(ctx context.Context, poll time.Duration) error {
	config := &p4v1.DigestEntry_Config{MaxListSize: 1}
	if t.Lossless() {
		config = &p4v1.DigestEntry_Config{MaxTimeoutNs: int64(max(poll, 0))}
	}
	errs, err := t.write(ctx, []*p4v1.Update{{
		Type:   p4v1.Update_INSERT,
		Entity: &p4v1.Entity{Entity: &p4v1.Entity_DigestEntry{DigestEntry: &p4v1.DigestEntry{DigestId: t.program.Digest, Config: config}}},
	}})
	if err := cmp.Or(err, errors.Join(errs...)); err != nil {
		return fmt.Errorf("turn digests on: %w", err)
	}
	return nil
}

// Close sends what Release and Ack have queued, if the target takes it promptly,
// and ends the connection, which lets a standby take over.
func (t *Target) Close() {
	t.client.Close()
	<-t.received
}

// Done is closed when the connection is over: the target has gone or hung, a
// write's outcome is unknown, or another client has become primary.
func (t *Target) Done() <-chan struct{} { return t.client.Done() }

// Err says why the connection is over, or is nil.
func (t *Target) Err() error { return t.client.Err() }

// Loaded reports whether Connect loaded the pipeline, so that the target was empty.
func (t *Target) Loaded() bool { return t.loaded }

// Lossless reports whether the target keeps events until they are acknowledged,
// and sends the rest again on the next connection.
func (t *Target) Lossless() bool { return t.client.Redelivers() }

// Capacity returns the size of the target's tables.
func (t *Target) Capacity() pipeline.Capacity { return t.capacity }
