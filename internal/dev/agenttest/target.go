package agenttest

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
)

// Web is the address of the VIP that AddWeb configures.
var Web = netip.MustParseAddrPort("10.200.0.1:80")

// Target is the model behind a P4Runtime server, with clients of Web in front of it.
type Target struct {
	// Plane is replaced by Wipe.
	Plane *model.Plane

	tb       testing.TB
	address  string
	began    time.Time
	stop     func()
	hook     atomic.Pointer[func([]pipeline.Update) error]
	clients  atomic.Uint32
	released sync.Map // by client, the channel that its held SYN is awaited on
}

func newTarget(tb testing.TB, address string) *Target {
	t := &Target{tb: tb, address: address, began: time.Now()}
	t.Wipe()
	t.StartTarget()
	tb.Cleanup(t.StopTarget)
	return t
}

// Wipe replaces the data plane of a stopped target by an empty one.
func (t *Target) Wipe() {
	t.Plane = model.New(model.Options{OnRelease: func(o model.Output) {
		if waiting, ok := t.released.Load(o.Segment.From); ok && o.Verdict != model.Held {
			waiting.(chan model.Outcome) <- o.Outcome
		}
	}})
}

// StartTarget serves the data plane.
func (t *Target) StartTarget() {
	t.tb.Helper()
	t.StartTargetOn(t.address, p4rt.Security{})
}

// StartTargetOn is StartTarget at another address. It returns the one that it got.
func (t *Target) StartTargetOn(address string, s p4rt.Security) string {
	t.tb.Helper()
	l, err := p4rt.Listen(address, s)
	if err != nil {
		t.tb.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	result, plane := make(chan error), hooked{t.Plane, t}
	go func() { result <- p4server.Serve(ctx, l, plane, p4server.Options{}) }()
	t.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-result; err != nil {
			t.tb.Errorf("the target failed: %v", err)
		}
	})
	return l.Addr().String()
}

// StopTarget ends the server. The data plane goes on forwarding.
func (t *Target) StopTarget() { t.stop() }

// OnWrite has f called before each write, which its error refuses. nil ends that.
func (t *Target) OnWrite(f func([]pipeline.Update) error) { t.hook.Store(&f) }

type hooked struct {
	*model.Plane
	target *Target
}

func (h hooked) Write(updates []pipeline.Update) []error {
	if f := h.target.hook.Load(); f != nil && *f != nil {
		if err := (*f)(updates); err != nil {
			return slices.Repeat([]error{err}, len(updates))
		}
	}
	return h.Plane.Write(updates)
}

// Conn is a connection to Web, and the server that it began on.
type Conn struct {
	Client, Server netip.AddrPort
}

// Send passes one segment through the data plane.
func (t *Target) Send(from, to netip.AddrPort, flags model.Flags) model.Outcome {
	return t.Plane.Send(time.Since(t.began), model.Segment{From: from, To: to, Flags: flags})
}

// SendSYN sends a new client's SYN, and waits for it if it is held. The Conn
// has no server if the SYN is dropped, or is never released.
func (t *Target) SendSYN() Conn {
	n := t.clients.Add(1)
	client := netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(n >> 20), byte(1 + n>>12)}), uint16(40000+n&0xfff))
	release := make(chan model.Outcome, 1)
	t.released.Store(client, release)
	defer t.released.Delete(client)
	outcome := t.Send(client, Web, model.SYN)
	if outcome.Verdict == model.Held {
		select {
		case outcome = <-release:
		case <-time.After(deadline):
		}
	}
	return Conn{client, outcome.Server}
}

// Open makes n connections, and fails the test if one reaches no server.
func (t *Target) Open(n int) []Conn {
	t.tb.Helper()
	conns := make([]Conn, n)
	for i := range conns {
		if conns[i] = t.SendSYN(); !conns[i].Server.IsValid() {
			t.tb.Errorf("the SYN of %v reached no server", conns[i].Client)
			return conns[:i]
		}
		t.Send(conns[i].Server, conns[i].Client, model.SYN|model.ACK)
	}
	return conns
}

// Broken sends a packet on each connection, and counts those that miss their server.
func (t *Target) Broken(conns []Conn) (n int) {
	for _, c := range conns {
		if t.Send(c.Client, Web, model.ACK).Server != c.Server {
			n++
		}
	}
	return n
}

// Intact fails the test if a connection is broken.
func (t *Target) Intact(conns []Conn) {
	t.tb.Helper()
	if n := t.Broken(conns); n > 0 {
		t.tb.Fatalf("%d of %d connections are broken", n, len(conns))
	}
}

// End closes connections from both sides.
func (t *Target) End(conns []Conn) {
	for _, c := range conns {
		t.Send(c.Client, Web, model.FIN|model.ACK)
		t.Send(c.Server, c.Client, model.FIN|model.ACK)
	}
}

// On counts the connections that began on the server sN.
func On(conns []Conn, n byte) (count int) {
	for _, c := range conns {
		if c.Server.Addr() == netip.AddrFrom4([4]byte{10, 0, n, 2}) {
			count++
		}
	}
	return count
}
