package conformance

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/bmv2"
	"github.com/prism-lb/prism/internal/device"
	"github.com/prism-lb/prism/internal/model"
	"github.com/prism-lb/prism/internal/need"
	"github.com/prism-lb/prism/internal/p4rt"
	"github.com/prism-lb/prism/internal/pipeline"
	"github.com/prism-lb/prism/internal/pipeline/pipetest"
	"github.com/prism-lb/prism/internal/target"
	"github.com/prism-lb/prism/internal/xdp"
)

var must = pipetest.Must

func TestMain(m *testing.M) { pipetest.Main(m) }

func TestModel(t *testing.T) { conform(t, startModel) }
func TestXDP(t *testing.T)   { conform(t, startXDP(false)) }
func TestBMv2(t *testing.T)  { conform(t, startBMv2) }

func TestGenericXDP(t *testing.T) { conform(t, startXDP(true)) }

// Frames come in by inPort. Port 0 is there to show that zero is a port like any other.
const inPort, outPort = 4, 0

func conform(t *testing.T, start func(*testing.T, *rig) (address string)) {
	r := new(rig)
	connected, err := target.Connect(t.Context(), target.Options{Address: start(t, r), Timeout: 2 * time.Minute})
	must(t, err)
	t.Cleanup(connected.Close)
	r.Target = connected

	// The random packets come first, while the counters are zero.
	t.Run("random packets", func(t *testing.T) { runRandom(t, r) })
	for _, f := range families {
		for _, c := range cases(f) {
			if !t.Run(f.name+"/"+c.name, func(t *testing.T) { runCase(t, r, c) }) {
				return // what a failed case leaves behind would fail the rest
			}
		}
	}
}

// output is a frame that has left by a port, or gone on to the fixed pipeline.
type output struct {
	fixed bool
	port  uint16
	frame string
}

func (o output) String() string {
	return fmt.Sprintf("fixed %t, port %d: %x", o.fixed, o.port, o.frame)
}

// rig is a data plane, reached as the agent reaches it, with the test on its ports.
type rig struct {
	*target.Target
	send func(frame []byte) error

	mu      sync.Mutex
	outputs []output
}

func (r *rig) catch(fixed bool, port uint16) func([]byte) {
	return func(frame []byte) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.outputs = append(r.outputs, output{fixed, port, string(frame)})
	}
}

// results are all that comes out of a data plane.
type results struct {
	outputs []output
	events  []pipeline.Event
	punts   []pipeline.Punt
}

// collect adds what has come out, until there is as much of each kind as in want.
func (r *rig) collect(got *results, want results) bool {
	return pipetest.Eventually(func() bool {
		r.mu.Lock()
		got.outputs, r.outputs = append(got.outputs, r.outputs...), nil
		r.mu.Unlock()
		for len(r.Events()) > 0 {
			batch := <-r.Events()
			got.events = append(got.events, batch.Events...)
			batch.Ack()
		}
		for len(r.Punts()) > 0 {
			got.punts = append(got.punts, <-r.Punts())
		}
		return len(got.outputs) >= len(want.outputs) && len(got.events) >= len(want.events) && len(got.punts) >= len(want.punts)
	})
}

func (r *rig) write(t *testing.T, op pipeline.Op, entries ...pipeline.Entry) {
	t.Helper()
	errs, err := r.Write(t.Context(), updates(op, entries))
	must(t, errors.Join(append(errs, err)...))
}

func updates(op pipeline.Op, entries []pipeline.Entry) (all []pipeline.Update) {
	for _, e := range entries {
		u := pipeline.Update{Op: op, Entry: e}
		if limit, ok := e.(pipeline.SYNLimit); ok {
			if u.Op = pipeline.Modify; op == pipeline.Delete {
				u.Entry = pipeline.SYNLimit{VIP: limit.VIP}
			}
		}
		all = append(all, u)
	}
	return all
}

// shortDir is a directory whose path leaves room for a socket's.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "prism")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func serve(t *testing.T, plane pipeline.Plane) (address string) {
	address = "unix://" + filepath.Join(shortDir(t), "p4rt")
	l, err := p4rt.Listen(address, p4rt.Security{})
	must(t, err)
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- device.Serve(ctx, l, plane, device.Options{}) }()
	t.Cleanup(func() {
		stop()
		must(t, <-done)
	})
	return address
}

func (r *rig) catchFromModel(out model.Output) {
	if out.Frame != nil {
		r.catch(out.Verdict == model.Fixed, out.Port)(out.Frame)
	}
}

func startModel(t *testing.T, r *rig) string {
	plane := model.New(model.Options{OnRelease: r.catchFromModel})
	r.send = func(frame []byte) error {
		r.catchFromModel(plane.Process(0, inPort, frame))
		return nil
	}
	return serve(t, plane)
}

// wire gives each port a cable, and another that stands for the fixed pipeline.
func (r *rig) wire(t *testing.T, connect func(port uint16, front, back netlink.Link)) {
	for _, port := range []uint16{inPort, outPort} {
		front := pipetest.NewCable(t, fmt.Sprint("Ethernet", port), r.catch(false, port))
		back := pipetest.NewCable(t, fmt.Sprint("fixed", port), r.catch(true, port))
		connect(port, front.Near, back.Near)
		if port == inPort {
			r.send = front.Send
		}
	}
}

func startXDP(generic bool) func(*testing.T, *rig) string {
	return func(t *testing.T, r *rig) string {
		ports := map[string]uint16{}
		r.wire(t, func(port uint16, front, back netlink.Link) {
			ports[front.Attrs().Name] = port
			divert(t, front, back)
		})
		plane, err := xdp.Open(xdp.Options{Ports: ports, Generic: generic})
		must(t, err)
		t.Cleanup(func() { must(t, plane.Close()) })
		return serve(t, plane)
	}
}

// divert sends all that Prism leaves to the kernel on one link out of another.
func divert(t *testing.T, from, to netlink.Link) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(to.Attrs().Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return(),
	}})
	must(t, err)
	defer func() { must(t, program.Close()) }()
	index := from.Attrs().Index
	must(t, netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT}}))
	must(t, netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: 1000, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), DirectAction: true,
	}))
}

func startBMv2(t *testing.T, r *rig) string {
	need.P4Tool(t, bmv2.Program)
	ports := map[uint16]string{}
	r.wire(t, func(port uint16, front, back netlink.Link) {
		ports[port], ports[bmv2.FixedPorts+port] = front.Attrs().Name, back.Attrs().Name
	})
	dir := shortDir(t)
	s, err := bmv2.Start(t.Context(), bmv2.Options{Ports: ports, CPUPort: bmv2.CPUPort, Dir: dir})
	must(t, err)
	t.Cleanup(func() {
		s.Stop()
		if log, err := os.ReadFile(filepath.Join(dir, "bmv2.log")); err == nil && t.Failed() {
			t.Logf("BMv2's log ends:\n%s", log[max(0, len(log)-2000):])
		}
	})
	return s.Address()
}
