package xdp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// DefaultEventBuffer holds 1.4 million events: a third of a second at a million connections a second.
const DefaultEventBuffer = 32 << 20

// Options describe a switch in the process's network namespace.
type Options struct {
	// Ports has the P4 port number of each interface. One that is absent is taken
	// on when it appears. Nil keeps the ports of the switch that is adopted.
	Ports map[string]uint16
	// StateDir, if set, leaves the switch forwarding after Close.
	StateDir string
	// Generic uses generic XDP even where the driver has its own.
	Generic bool
	// EventBuffer is the event queue's size in bytes, a power of two. An adopted
	// queue keeps the size it has.
	EventBuffer uint32
	// Log may be nil.
	Log logrus.FieldLogger
}

// Plane is a pipeline.Plane. It must not be used after Close.
type Plane struct {
	options  Options
	capacity pipeline.Capacity
	bpf      prismObjects
	closers  []func() error

	*ring
	*puntQueue
	ports *ports

	mu     sync.Mutex // for the tables
	shared *prismShared
	bins   []uint32
	lease  lease
	usage
}

var _ pipeline.Plane = (*Plane)(nil)

// Run is a whole switch: it serves P4Runtime on l, which it closes, until ctx ends.
func Run(ctx context.Context, l net.Listener, o Options, d p4server.Options) error {
	p, err := Open(o)
	if err != nil {
		_ = l.Close()
		return err
	}
	return errors.Join(p4server.Serve(ctx, l, p, d), p.Close())
}

// Open puts the program on the ports. If an earlier process has left its own
// there, the tables, counters and queued events are adopted and no packet is lost.
func Open(o Options) (*Plane, error) {
	if o.Log == nil {
		o.Log = &logrus.Logger{Out: io.Discard}
	}
	o.EventBuffer = cmp.Or(o.EventBuffer, DefaultEventBuffer)
	if size := o.EventBuffer; size&(size-1) != 0 || size < 1<<16 || size > 1<<30 {
		return nil, fmt.Errorf("an event buffer of %d bytes is not a power of two from 64 KiB to 1 GiB", size)
	}
	if err := checkPorts(o.Ports); err != nil {
		return nil, err
	}
	p := &Plane{options: o, capacity: pipeline.FullCapacity()}
	if err := p.open(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Plane) open() (err error) {
	o := p.options
	old, err := findPredecessor(o)
	if err != nil {
		return err
	}
	defer old.closeMaps()
	if old.claim != nil {
		p.onClose(old.claim.Close)
	}
	adopted, err := p.load(old)
	if err != nil {
		return err
	}
	if err := p.mapMemory(); err != nil {
		return err
	}
	id, err := mapID(p.bpf.Shared)
	if err != nil {
		return err
	}
	if !adopted {
		// The token must pass for a unicast MAC address.
		token := rand.Uint64()
		p.shared.Token = [4]uint16{uint16(token)&^1 | 2, uint16(token >> 16), uint16(token >> 32)}
		p.shared.Layout = uint32(prismSizeLAYOUT)
		held, err := claimTables(id)
		if err != nil {
			return err
		}
		p.onClose(held.Close)
	} else if err := p.recount(); err != nil {
		return fmt.Errorf("read the adopted tables: %w", err)
	}

	if p.ports, err = newPorts(&p.bpf, o, id, old.id); err != nil {
		return err
	}
	p.onClose(p.ports.close)
	if p.puntQueue, err = newPuntQueue(p.bpf.Punts, p.ports); err != nil {
		return err
	}
	p.onClose(p.closePunts)
	if o.Ports == nil {
		o.Ports = old.ports
	}
	return p.SetPorts(o.Ports)
}

func (p *Plane) onClose(f func() error) { p.closers = append(p.closers, f) }

// Close ends the process's part. Without a StateDir it takes the program off the ports.
func (p *Plane) Close() (err error) {
	for _, f := range slices.Backward(p.closers) {
		err = errors.Join(err, f())
	}
	p.closers = nil
	return err
}

// SetPorts replaces Options.Ports. If it fails for some, the others are served,
// and those are tried again whenever an interface changes.
func (p *Plane) SetPorts(ports map[string]uint16) error {
	if err := checkPorts(ports); err != nil {
		return err
	}
	return p.ports.set(ports)
}

// Program is the XDP program, for a benchmark to run.
func (p *Plane) Program() *ebpf.Program { return p.bpf.PrismSwitch }

// Cookie implements pipeline.Plane.
func (p *Plane) Cookie() (uint64, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.shared.Cookie, p.shared.HasCookie != 0
}

// SetCookie implements pipeline.Plane.
func (p *Plane) SetCookie(cookie uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	atomic.StoreUint64(&p.shared.Cookie, cookie)
	atomic.StoreUint32(&p.shared.HasCookie, 1)
	return nil
}
