package conformance

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/dev/bmv2"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/need"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestModel(t *testing.T)      { conform(t, startModel) }
func TestXDP(t *testing.T)        { conform(t, startXDP(false)) }
func TestGenericXDP(t *testing.T) { conform(t, startXDP(true)) }
func TestBMv2(t *testing.T)       { conform(t, startBMv2) }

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
	go func() { done <- p4server.Serve(ctx, l, plane, p4server.Options{}) }()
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
	var now time.Duration
	r.wait = func(d time.Duration) {
		now += d
		plane.Advance(now)
	}
	r.send = func(frame []byte) error {
		r.catchFromModel(plane.Process(now, inPort, frame))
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
