package e2e

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/need"
)

// This file makes connections, and judges what became of them.

// run starts a load, by default to web.
func (r *rig) run(load lab.Load) *lab.Traffic {
	r.t.Helper()
	load.To = cmp.Or(load.To, r.addr)
	traffic, err := r.Start(r.t.Context(), load)
	must(r.t, err)
	r.t.Cleanup(func() { traffic.Stop() })
	return traffic
}

// Some of every kind of connection, at a rate that many tests can keep up side by side.
var mixed = lab.Load{Long: 100, Interval: 500 * time.Millisecond, Silent: 100, Rate: 100, Lifetime: 200 * time.Millisecond}

// flawless stops traffic, and requires that nothing broke, was refused or was sent twice.
func (r *rig) flawless(traffic *lab.Traffic) lab.Report {
	r.t.Helper()
	report := traffic.Stop()
	if r.t.Log(report); !report.Flawless() {
		r.t.Errorf("the traffic was harmed\n%+v", r.status())
	}
	return report
}

// unbroken is flawless for a test in which SYNs have to wait for an agent.
func (r *rig) unbroken(traffic *lab.Traffic) {
	r.t.Helper()
	report := traffic.Stop()
	if r.t.Log(report); report.Broken+report.Refused > 0 {
		r.t.Errorf("connections were lost\n%+v", r.status())
	}
}

// broken requires of a test without a safeguard that it notices.
func (r *rig) broken(traffic *lab.Traffic) {
	r.t.Helper()
	report := traffic.Stop()
	if r.t.Logf("%d broken, as some must be", report.Broken); report.Broken == 0 {
		r.t.Errorf("the test passes without the safeguard: %v", report)
	}
}

// connect opens a connection to web.
func (r *rig) connect() *lab.Conn {
	r.t.Helper()
	c, err := r.Client.Connect(r.t.Context(), r.addr)
	must(r.t, err)
	r.t.Cleanup(c.Abort)
	return c
}

func (r *rig) connectMany(n int) []*lab.Conn {
	r.t.Helper()
	conns := make([]*lab.Conn, n)
	for i := range conns {
		conns[i] = r.connect()
	}
	return conns
}

// connectPinned opens a connection and drains its server.
func (r *rig) connectPinned() *lab.Conn {
	r.t.Helper()
	c := r.connect()
	if s := r.drain(c.Server); s.DIPs[c.Server].Pinned == 0 {
		r.t.Fatalf("the connection is not pinned: %+v", s)
	}
	return c
}

// spread opens and closes n connections, and counts them by server.
func (r *rig) spread(n int) map[string]int {
	r.t.Helper()
	reached := map[string]int{}
	for range n {
		c := r.connect()
		reached[c.Server]++
		must(r.t, c.Finish())
	}
	return reached
}

// avoided requires that no new connection reaches a server.
func (r *rig) avoided(name string) {
	r.t.Helper()
	if reached := r.spread(200); reached[name] > 0 {
		r.t.Errorf("new connections still reach %s: %v", name, reached)
	}
}

// checkAll requires that each connection is still on its server.
func (r *rig) checkAll(conns []*lab.Conn) {
	r.t.Helper()
	for _, c := range conns {
		if err := c.Check(); err != nil {
			r.t.Fatalf("the connection to %s broke: %v", c.Server, err)
		}
	}
}

// cannotConnect requires that a new connection reaches no server.
func (r *rig) cannotConnect() {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), 500*time.Millisecond)
	defer cancel()
	if c, err := r.Client.Connect(ctx, r.addr); err == nil {
		r.t.Errorf("a new connection reached %s", c.Server)
		c.Abort()
	} else if !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Errorf("a new connection: %v", err)
	}
}

// synsResent names the kernel's count of SYNs that were sent again.
const synsResent = "TcpExtTCPSynRetrans"

func (r *rig) counter(n *lab.Namespace, name string) int {
	r.t.Helper()
	counters, err := n.Counters()
	must(r.t, err)
	return counters[name]
}

// drop makes a host drop the packets that match an nftables rule at a hook, until undo is called.
func (r *rig) drop(n *lab.Namespace, hook, match string) (undo func()) {
	r.t.Helper()
	nft := func(commands string) {
		r.t.Helper()
		_, err := n.Run(need.Program(r.t, "nft"), commands)
		must(r.t, err)
	}
	nft(fmt.Sprintf("table inet t { chain %[1]s { type filter hook %[1]s priority 0; %s drop; }; }", hook, match))
	return func() { nft("flush chain inet t " + hook) }
}
