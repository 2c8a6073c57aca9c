package e2e

import (
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestTargetRefusesWrites(t *testing.T) {
	r := start(t, setup{proxied: true})
	traffic := r.run(mixed)
	for i, c := range r.Changes(r.family, 4, 9) {
		// Three writes in a row are refused, one step further into each move.
		var seen atomic.Int64
		r.proxy.set(faults{write: func(*p4v1.WriteRequest) error {
			if n := int(seen.Add(1)); n <= i || n > i+3 {
				return nil
			}
			return status.Error(codes.ResourceExhausted, "refused by the test")
		}})
		r.change(c)
	}
	r.awaitLog("agent", "refused by the test")
	r.unbroken(traffic)
}

func TestTargetHangs(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	r.Switch.Plane.Signal(syscall.SIGSTOP)
	r.add(r.Servers[4])
	r.eventually("the agent to say so", func() bool { return r.status().Agent.Reason != "" })
	r.Switch.Plane.Signal(syscall.SIGCONT)
	r.awaitPool(lab.Equal(r.Servers))
	r.unbroken(traffic)
}

// flood sends SYNs whose handshakes never finish, from addresses that the client does not have.
func (r *rig) flood(n int) {
	r.t.Helper()
	w := r.tap(r.Client.Namespace, "eth0")
	for i := range n {
		from := netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 99, byte(i >> 8), byte(i)}), 5000)
		w.send(frame(r.Client, pipetest.Packet{From: from, To: r.addr, Flags: "S"}))
		if i%100 == 0 {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func TestFloodFillsTheSCT(t *testing.T) {
	const limit = 2000
	r := start(t, setup{cost: idle, vip: relearnSoon, global: append([]string{"max_connections", "2000"}, shortLinger...)})
	known := r.run(lab.Load{Long: 50, Interval: keepsTerms.Interval})
	r.flood(5 * limit)
	r.await("the SCT to fill", func(s lab.Status) bool { return s.Agent.Untracked > 0 })
	untracked := r.run(lab.Load{Long: 50, Interval: keepsTerms.Interval})

	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	// The servers answered, so the entries look alive until they are old enough to be tested.
	for end := time.Now().Add(2 * lab.AwaitLimit); ; time.Sleep(500 * time.Millisecond) {
		s := r.status()
		if s.Agent.SCTEntries > limit || time.Now().After(end) {
			t.Fatalf("%+v", s)
		}
		if moved(s) && s.DIPs["s1"].Bins == 0 && s.Agent.SCTEntries <= 100 {
			break
		}
	}
	r.flawless(known)
	r.flawless(untracked)
	r.awaitEmptyTables()
}

func TestSYNRateLimit(t *testing.T) {
	r := start(t, setup{vip: []string{"syn_rate_limit", "100"}})
	traffic := r.run(lab.Load{Long: 5, Interval: 50 * time.Millisecond})
	began := time.Now()
	r.flood(5000)
	allowed := 100 * (int(time.Since(began).Seconds()) + 2) // with a second's burst
	r.awaitCount("rate", uint64(5000-allowed))
	if s := r.status(); s.Agent.SCTEntries > allowed+5 {
		t.Errorf("%d SYNs got through, where %d might", s.Agent.SCTEntries, allowed)
	}
	r.unbroken(traffic)
}
