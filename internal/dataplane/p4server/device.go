// Package p4server serves a data plane as a P4Runtime target of Prism's program.
package p4server

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"sync"

	"github.com/sirupsen/logrus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Options are the settings of a device.
type Options struct {
	// DeviceID is 1 if left zero.
	DeviceID uint64
	// Log may be nil.
	Log logrus.FieldLogger
}

// Serve answers P4Runtime on l until ctx ends. When it returns, l is closed and
// the plane is no longer in use.
func Serve(ctx context.Context, l net.Listener, plane pipeline.Plane, o Options) error {
	d, err := newDevice(plane)
	if err != nil {
		_ = l.Close()
		return err
	}
	if o.Log == nil {
		o.Log = &logrus.Logger{Out: io.Discard}
	}
	return p4rt.Serve(ctx, l, d, cmp.Or(o.DeviceID, 1), o.Log)
}

// device is the p4rt.Backend of a plane.
type device struct {
	plane   pipeline.Plane
	info    *p4config.P4Info // with the plane's capacity and features
	program *p4codec.Program

	mu sync.Mutex
	// leaseSettled is set once the primary has written the lease, or it has been ended for it.
	leaseSettled bool
}

func newDevice(plane pipeline.Plane) (*device, error) {
	config, err := p4codec.Embedded()
	if err != nil {
		return nil, err
	}
	tables, err := plane.Snapshot()
	if err != nil {
		return nil, fmt.Errorf("read the data plane's tables: %w", err)
	}
	if err := p4codec.Resize(config.P4Info, tables.Capacity); err != nil {
		return nil, err
	}
	p4codec.SetFeatures(config.P4Info, tables.Features)
	program, err := p4codec.New(config.P4Info)
	return &device{plane: plane, info: config.P4Info, program: program}, err
}

func (d *device) Pipeline() *p4v1.ForwardingPipelineConfig {
	cookie, ok := d.plane.Cookie()
	if !ok {
		return nil
	}
	return &p4v1.ForwardingPipelineConfig{P4Info: d.info, Cookie: &p4v1.ForwardingPipelineConfig_Cookie{Cookie: cookie}}
}

// Verify accepts the one program that a plane runs, with or without its features, and
// ignores the device configuration.
func (d *device) Verify(config *p4v1.ForwardingPipelineConfig) error {
	program, err := p4codec.New(config.GetP4Info())
	if err != nil {
		return status.Errorf(codes.InvalidArgument, "this switch runs only Prism's program: %v", err)
	}
	if !program.SameIDs(d.program) {
		return status.Error(codes.InvalidArgument, "the P4Info has other ids than the one built into this switch")
	}
	return nil
}

func (d *device) Commit(config *p4v1.ForwardingPipelineConfig, keep bool) error {
	if !keep {
		if err := d.plane.Clear(); err != nil {
			return internal(err)
		}
	}
	return internal(d.plane.SetCookie(config.GetCookie().GetCookie()))
}

func internal(err error) error {
	if err == nil {
		return nil
	}
	return status.Error(codes.Internal, err.Error())
}

func (d *device) PacketsIn() []*p4v1.PacketIn {
	var packets []*p4v1.PacketIn
	for _, punt := range d.plane.Punts() {
		packets = append(packets, d.program.EncodePunt(punt))
	}
	return packets
}

func (d *device) Wake() <-chan struct{} { return d.plane.Wake() }

func (d *device) PacketOut(packet *p4v1.PacketOut) error {
	punt, err := d.program.DecodeRelease(packet)
	if err != nil {
		return err
	}
	return p4codec.EncodeError(d.plane.Release(punt))
}

func (d *device) Digests() p4rt.DigestQueue { return &eventQueue{Plane: d.plane, id: d.program.Digest} }

// eventQueue is a plane's events as digests. Free and Rewind are the plane's own.
type eventQueue struct {
	pipeline.Plane
	id  uint32
	buf []pipeline.Event
}

func (q *eventQueue) Digest() (id uint32, fields int) { return q.id, p4codec.DigestFields }

func (q *eventQueue) Next(values []uint64, limit int) []uint64 {
	if len(q.buf) < limit {
		q.buf = make([]pipeline.Event, limit)
	}
	events := q.buf[:q.Events(q.buf[:limit])]
	for i := range events {
		values = append(values, uint64(events[i].Sig), events[i].Info())
	}
	return values
}
