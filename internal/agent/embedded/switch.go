// Package embedded runs the XDP switch inside the agent, for when no target is
// named. The agent reaches it over P4Runtime, as it would any other.
package embedded

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/sonic/orchagent"
	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	socketFile = "embedded.sock"
	// portsPeriod is how soon an interface that appears becomes a port.
	portsPeriod = time.Second
	// startTimeout is how long a start waits for Redis to name the ports and the platform.
	startTimeout = 2 * time.Second
)

// DefaultEventBuffer is less than that of a switch on its own, since it counts as the agent's memory.
const DefaultEventBuffer = 8 << 20

// ErrNoPorts is why Start fails until a port is named or appears.
var ErrNoPorts = errors.New("no ports for the XDP switch: name them with --port or in PRISM_PORT, or set a target")

// Options are the switch's surroundings.
type Options struct {
	StateDir string
	DeviceID uint64
	// Ports are for xdp.ParsePorts. Without any, the switch finds its own.
	Ports []string
	// EventBuffer is xdp.Options.EventBuffer. Zero is DefaultEventBuffer.
	EventBuffer uint32
	// Configured returns PRISM_PORT, and whether that is known yet.
	Configured func() (map[string]uint16, bool)
	ConfigDB   *sonic.DB
	Log        logrus.FieldLogger
}

// Switch is a running XDP switch.
type Switch struct {
	finder  finder
	plane   *xdp.Plane
	dir     *os.File
	stop    context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	ports map[string]uint16
}

// Start attaches the switch to its ports, or takes over the one that an earlier
// process left there.
func Start(ctx context.Context, o Options) (_ *Switch, err error) {
	s := &Switch{finder: finder{Options: o}}
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	s.stop = stop
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := orchagent.CheckPlatform(ctx, o.ConfigDB); err != nil {
		return nil, err
	}
	s.running.Go(func() { s.finder.watchPortTable(life) })
	for ; ; time.Sleep(5 * time.Millisecond) {
		if s.ports, err = s.finder.find(); err != nil {
			return nil, err
		}
		if s.ports != nil || ctx.Err() != nil {
			break
		}
	}
	if s.ports != nil && len(s.ports) == 0 {
		return nil, ErrNoPorts
	}
	// With nil for ports, it keeps those that it has.
	s.plane, err = xdp.Open(xdp.Options{StateDir: o.StateDir, Ports: s.ports, EventBuffer: cmp.Or(o.EventBuffer, DefaultEventBuffer), Log: o.Log})
	if err != nil {
		return nil, fmt.Errorf("the XDP switch: %w", err)
	}
	if s.dir, err = os.Open(o.StateDir); err != nil {
		return nil, err
	}
	listener, err := p4rt.Listen(s.Address(), p4rt.Security{})
	if err != nil {
		return nil, err
	}
	s.running.Go(func() {
		if err := p4server.Serve(life, listener, s.plane, p4server.Options{DeviceID: o.DeviceID, Log: o.Log}); err != nil {
			o.Log.Errorf("the XDP switch: %v", err)
		}
	})
	s.running.Go(func() { s.followPorts(life) })
	return s, nil
}

// Address returns the switch's P4Runtime address, which is good in this process
// only. It fits a socket's name however deep the state directory lies.
func (s *Switch) Address() string {
	return fmt.Sprintf("unix:///proc/self/fd/%d/%s", s.dir.Fd(), socketFile)
}

// Ports returns the names of the switch's ports.
func (s *Switch) Ports() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.ports))
}

func (s *Switch) followPorts(ctx context.Context) {
	tick := time.NewTicker(portsPeriod)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
		ports, err := s.finder.find()
		if ports != nil && err == nil && !maps.Equal(ports, s.ports) {
			s.mu.Lock()
			s.ports = ports
			s.mu.Unlock()
			err = s.plane.SetPorts(ports) // which goes on trying those that fail
		}
		if err != nil {
			s.finder.Log.Errorf("cannot bring the XDP switch's ports up to date: %v", err)
		}
	}
}

// Close stops serving. The program stays on the ports, and goes on forwarding.
func (s *Switch) Close() {
	s.stop()
	s.running.Wait()
	if s.plane != nil {
		if err := s.plane.Close(); err != nil {
			s.finder.Log.Errorf("closing the XDP switch: %v", err)
		}
	}
	if s.dir != nil {
		_ = s.dir.Close()
	}
}
