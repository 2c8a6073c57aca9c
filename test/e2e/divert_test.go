package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/lab"
)

// changeUntrackedPool adds s5 and drains s1 while the agent knows none of 1,000
// silent connections. With the default idle_timeout, no bin is relearned before the test ends.
func (r *rig) changeUntrackedPool() *lab.Traffic {
	r.t.Helper()
	traffic := r.run(lab.Load{Silent: 1000})
	r.loseState()

	began := time.Now()
	r.add(r.Servers[4])
	r.awaitShares(lab.Equal(r.Servers))
	r.t.Logf("the add was in force after %d ms", time.Since(began).Milliseconds())
	if reached := r.spread(500); reached["s5"] < 50 || reached["s5"] > 150 {
		r.t.Errorf("s5 should have a fifth of the new connections: %v", reached)
	}

	began = time.Now()
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	r.awaitShares(lab.Equal(r.Servers[1:]))
	r.t.Logf("the drain was in force after %d ms", time.Since(began).Milliseconds())
	r.avoided("s1")
	return traffic
}

func TestChangesReachNewConnectionsWithEveryBinUntracked(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]setup{
		"nat":      {},
		"embedded": {embedded: true},
		"IPv6":     {family: lab.IPv6},
		"direct":   {mode: "nexthop", network: lab.Options{DirectReturn: true}},
	} {
		t.Run(name, func(t *testing.T) {
			s.cost = busy
			r := start(t, s)
			traffic := r.changeUntrackedPool()
			s := r.await("the diverted SYNs to be counted", func(s lab.Status) bool { return s.Agent.DivertedSYNs > 0 })
			s1 := s.DIPs["s1"]
			t.Logf("the VIP says %q, and s1 %q", s.VIP.Reason, s1.Reason)
			if s.SCT.IncompleteBins != s.VIP.Bins || s.Update.BinsDiverted == 0 || s.Update.BinsLeft > 0 || s.VIP.Reason == "" {
				t.Errorf("every bin should be incomplete, and those that have to move diverted: %+v", s)
			}
			if s1.Status != "draining" || s1.Reason == "" || s1.DrainLeft < 600 || s1.DrainLeft > 1000 {
				t.Errorf("s1 should drain for about an idle_timeout, and say why: %+v", s1)
			}
			r.flawless(traffic)
		})
	}
}

func TestChangesWithEveryBinUntrackedBreakWithoutRelearning(t *testing.T) {
	r := start(t, setup{cost: busy, without: core.Relearning})
	r.broken(r.changeUntrackedPool())
}

func TestDrainReachesNewConnectionsAfterSYNsWereLost(t *testing.T) {
	r := start(t, setup{proxied: true, vip: []string{"bins", "100"}})
	r.proxy.loseHandshakes(200)
	traffic := r.run(lab.Load{Silent: 200})
	r.divert("s1")
	r.avoided("s1")
	r.flawless(traffic)
}

func TestDivertOnBMv2(t *testing.T) {
	r := start(t, setup{cost: busy, network: lab.Options{BMv2: true}, vip: []string{"bins", "100"}})
	traffic := r.run(lab.Load{Silent: 100})
	r.loseState()
	if s := r.divert("s1"); s.Agent.Unavailable != "lease" {
		t.Errorf("BMv2 is said to lack %q", s.Agent.Unavailable)
	}
	r.avoided("s1")
	r.flawless(traffic)
}

func TestRelearnTimeoutEndsADrainSooner(t *testing.T) {
	r := start(t, setup{vip: []string{"relearn_timeout", "3", "bins", "100"}, global: shortLinger})
	traffic := r.run(lab.Load{Long: 200, Interval: keepsTerms.Interval})
	r.loseState()
	began := time.Now()
	s := r.drain("s1")
	t.Logf("the bins had moved after %.1f s", time.Since(began).Seconds())
	if onS1 := traffic.Report().Open["s1"]; s.DIPs["s1"].Pinned != onS1 {
		t.Errorf("s1 has %d connections, and %d are pinned", onS1, s.DIPs["s1"].Pinned)
	}
	r.flawless(traffic)
	r.awaitDIP("s1", "drained")
}

func TestTraceOfADivertedBin(t *testing.T) {
	r := start(t, setup{network: lab.Options{Servers: 2}, vip: []string{"bins", "10"}, global: shortLinger})
	old := r.connect()
	r.awaitLinger() // or the switch may still have its events for the next agent
	r.loseState()
	r.add(r.Servers[1])
	r.divert("s1")
	trace := func(client netip.AddrPort) string {
		out, err := r.command("trace", web, client.String())
		must(t, err)
		return out
	}
	r.await("every bin to be diverted", func(s lab.Status) bool { return s.Update.BinsDiverted == 10 })
	mentions(t, "the trace of an unknown connection", trace(old.Client()), "owned by s1", "forwarded to s1 by its bin", "diverted to s2")
	fresh := r.connect()
	mentions(t, "the trace of a diverted connection", trace(fresh.Client()), "owned by s1", "forwarded to s2 by its pin")
	if must(t, old.Check()); fresh.Server != "s2" {
		t.Errorf("the new connection reached %s", fresh.Server)
	}

	bins, err := r.admin().Bins(t.Context(), web)
	must(t, err)
	if len(bins) != 10 || slices.ContainsFunc(bins, func(b admin.Bin) bool { return b.Status != "diverted" || b.DIP != "s1" || b.MovingTo != "s2" }) {
		t.Errorf("every bin should be diverted from s1 to s2: %+v", bins)
	}
}

// heldBins reads the switch's own tables, which it can only while no agent runs.
func (r *rig) heldBins() (held int) {
	r.t.Helper()
	target, err := p4client.Connect(r.t.Context(), p4client.Options{Address: r.Switch.Target()})
	must(r.t, err)
	defer target.Close()
	tables, err := target.Snapshot(r.t.Context())
	must(r.t, err)
	return len(slices.DeleteFunc(tables.Bins, func(b pipeline.Bin) bool { return !b.Hold }))
}

// stopWhileDiverting stops the agent while s1's bins are diverted, and starts it
// again. No connection may break, whenever it was opened.
func stopWhileDiverting(t *testing.T, stop func(*rig)) lab.Status {
	t.Helper()
	r := start(t, setup{vip: []string{"bins", "100"}})
	conns := r.connectMany(100)
	r.loseState()
	r.divert("s1")
	conns = append(conns, r.connectMany(100)...)
	stop(r)
	conns = append(conns, r.connectMany(100)...)
	r.startAgent()
	r.awaitAgent()
	r.divert("s1")
	r.avoided("s1")
	r.checkAll(conns)
	return r.status()
}

func TestStopWhileDivertingLeavesNoBinHeld(t *testing.T) {
	stopWhileDiverting(t, func(r *rig) {
		must(t, r.Switch.Agent.Stop())
		if held := r.heldBins(); held > 0 {
			t.Errorf("%d bins are still held", held)
		}
	})
}

func TestKillWhileDivertingLeavesNoSYNWaiting(t *testing.T) {
	s := stopWhileDiverting(t, func(r *rig) {
		r.Switch.Agent.Kill()
		if r.heldBins() == 0 {
			t.Error("no bin was left held, so the lease was not tested")
		}
	})
	if s.Agent.LeaseLapses == 0 {
		t.Error("the new agent counted no lapse")
	}
}

func TestPinnedPortIsReusedWhileNoAgentRuns(t *testing.T) {
	t.Parallel()
	for _, embedded := range []bool{false, true} {
		t.Run(fmt.Sprint("embedded=", embedded), func(t *testing.T) {
			r := start(t, setup{embedded: embedded, global: shortLinger})
			connect := func() *lab.Conn {
				c, err := r.Client.Handshake(t.Context(), fromPort(5000), r.addr)
				must(t, err)
				t.Cleanup(c.Abort)
				must(t, c.Check())
				return c
			}
			first := connect()
			if s := r.drain(first.Server); s.DIPs[first.Server].Pinned != 1 {
				t.Fatalf("the connection is not pinned: %+v", s)
			}
			r.Switch.Agent.Kill()
			r.Switch.Agent = nil // or the wait would fail because it has stopped
			must(t, first.Finish())
			r.eventually("the port to be free", func() bool { return r.counter(r.Client.Namespace, "TcpCurrEstab") == 0 })

			began := time.Now()
			second := connect()
			t.Logf("the port was connected again after %.1f s", time.Since(began).Seconds())
			r.startAgent()
			r.awaitAgent()
			r.awaitLinger() // the first one's FINs must not take the pin from the second
			must(t, second.Finish())
			r.awaitDIP(first.Server, "drained")
		})
	}
}
