package e2e

import (
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/balancer"
	"github.com/prism-lb/prism/internal/lab"
	"github.com/prism-lb/prism/internal/state"
	"github.com/prism-lb/prism/pkg/sonic"
)

// fullLoad is a tenth above the rate that the tests require of it.
var fullLoad = lab.Load{Long: 1000, Rate: 2200, Lifetime: 50 * time.Millisecond}

// changePool is the pool-change test: n changes in a row by redis-cli, each of
// them complete before the next. It stops at the first harm.
func (r *rig) changePool(n int, load lab.Load) *lab.Traffic {
	r.t.Helper()
	traffic := r.run(load)
	for _, c := range r.Changes(r.family, n, 1) {
		// Prism is done within milliseconds, and every change should have new connections to move.
		enough := traffic.Report().Short + load.Rate/5
		r.eventually("more connections", func() bool { return traffic.Report().Short >= enough })
		if r.change(c); !traffic.Report().Flawless() {
			break
		}
	}
	return traffic
}

// broken requires of a test without a safeguard that it notices.
func (r *rig) broken(traffic *lab.Traffic) {
	r.t.Helper()
	report := traffic.Stop()
	if r.t.Logf("%d broken, as some must be", report.Broken); report.Broken == 0 {
		r.t.Errorf("the test passes without the safeguard: %v", report)
	}
}

func TestFiftyPoolChanges(t *testing.T) {
	r := start(t, setup{cost: heavy})
	report := r.flawless(r.changePool(50, fullLoad))
	if report.Rate() < 2000 {
		t.Errorf("the load was only %.0f connections a second", report.Rate())
	}
	s := r.status()
	if t.Logf("%d SYNs were held, and %d events lost", s.Agent.HeldSYNs, s.Agent.LostEvents); s.Agent.HeldSYNs == 0 {
		t.Error("no SYN met a hold or a pin, so the hard part was not tested")
	}
}

func TestFiftyPoolChangesBreakWithoutPinning(t *testing.T) {
	r := start(t, setup{cost: heavy, without: balancer.Pinning})
	r.broken(r.changePool(50, fullLoad))
}

func TestPoolChangesInEachMode(t *testing.T) {
	t.Parallel()
	direct := lab.Options{DirectReturn: true}
	for name, s := range map[string]setup{
		"nat":                 {mode: "nat"},
		"nat without routes":  {mode: "nat", noRoutes: true},
		"nexthop":             {mode: "nexthop"},
		"nexthop with direct": {mode: "nexthop", network: direct},
		"vxlan":               {mode: "vxlan"},
		"vxlan with direct":   {mode: "vxlan", network: direct},
	} {
		t.Run(name, func(t *testing.T) {
			s.cost = longOr(heavy, busy)
			inEachFamily(t, s, func(_ *testing.T, r *rig) {
				load := lab.Load{Long: 200, Rate: 400, Lifetime: 50 * time.Millisecond}
				r.flawless(r.changePool(longOr(50, 10), longOr(fullLoad, load)))
			})
		})
	}
}

// BMv2 forwards a few thousand packets a second, so its load is lighter.
func TestPoolChangesOnBMv2(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"nat", "nexthop", "vxlan"} {
		t.Run(mode, func(t *testing.T) {
			s := setup{cost: longOr(heavy, busy), network: lab.Options{BMv2: true}, mode: mode, vip: []string{"bins", "100"}}
			inEachFamily(t, s, func(_ *testing.T, r *rig) {
				r.flawless(r.changePool(longOr(50, 8), lab.Load{Long: 50, Silent: 50, Rate: longOr(100, 30), Lifetime: 200 * time.Millisecond}))
			})
		})
	}
}

// digestsOvertaken opens connections whose SYNs the agent has not heard of, and
// drains a server. The digests come only once the agent has moved the bins or
// has found that it must wait.
func (r *rig) digestsOvertaken() *lab.Traffic {
	r.t.Helper()
	r.proxy.set(faults{withhold: true})
	traffic := r.run(lab.Load{Long: 100, Interval: 50 * time.Millisecond})
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	if r.await("the move to end or wait", func(s lab.Status) bool { return s.Settled() || s.VIP.Status == "waiting" }).Settled() {
		return traffic
	}
	r.proxy.set(faults{})
	r.awaitPool(lab.Equal(r.Servers[1:4]))
	return traffic
}

func TestDigestDelayedAcrossTheRewrite(t *testing.T) {
	r := start(t, setup{proxied: true})
	r.flawless(r.digestsOvertaken())
}

func TestDigestDelayedAcrossTheRewriteBreaksWithoutTheFence(t *testing.T) {
	r := start(t, setup{proxied: true, without: balancer.Fence})
	r.broken(r.digestsOvertaken())
}

// Here every fence has SYNs to wait for, and closes in time.
func (r *rig) digestsLate() *lab.Traffic {
	r.t.Helper()
	r.proxy.set(faults{delay: 60 * time.Millisecond})
	return r.changePool(10, lab.Load{Rate: 300, Lifetime: 200 * time.Millisecond})
}

func TestEveryDigestLate(t *testing.T) {
	r := start(t, setup{cost: busy, proxied: true})
	r.flawless(r.digestsLate())
}

func TestEveryDigestLateBreaksWithoutTheFence(t *testing.T) {
	r := start(t, setup{cost: busy, proxied: true, without: balancer.Fence})
	r.broken(r.digestsLate())
}

// Random selection shows the share itself. By default Prism moves the emptiest bins, and pins fewer.
func TestFifthServerPinsAFifth(t *testing.T) {
	t.Parallel()
	const connections = 2000
	for selection, least := range map[string]int{"random": connections * 16 / 100, "auto": 1} {
		t.Run(selection, func(t *testing.T) {
			r := start(t, setup{vip: []string{"bins", "100", "bin_selection", selection}, global: []string{"close_linger_s", "1"}})
			traffic := r.run(lab.Load{Silent: connections})
			r.await("every connection to be known", func(s lab.Status) bool { return s.Agent.SCTEntries == connections })
			r.add(r.Servers[4])
			s := r.awaitPool(lab.Equal(r.Servers))
			t.Logf("%d of %d connections are pinned", s.Agent.MCTEntries, connections)
			if s.Update.BinsMoved != 20 || s.Agent.MCTEntries < least || s.Agent.MCTEntries > connections*24/100 {
				t.Errorf("%d bins moved, with %d pins", s.Update.BinsMoved, s.Agent.MCTEntries)
			}
			r.flawless(traffic)
			stopped := time.Now()
			r.awaitEmptyTables()
			t.Logf("both tables were empty %.1f s after the traffic stopped", time.Since(stopped).Seconds())
		})
	}
}

func TestBadRowIsNamedAndOthersCarryOn(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	const bad = "PRISM_VIP|typo"
	r.hset(bad, "address", "10.200.0.300", "port", "80")
	r.hset(r.Servers[0].Key(web), "weight", "heavy")
	mentions(t, "the VIP's error", r.rowError(bad), "address", "10.200.0.300")
	mentions(t, "the DIP's error", r.rowError(r.Servers[0].Key(web)), "weight", "heavy")
	mentions(t, "the log", r.Switch.Log("agent"), bad, r.Servers[0].Key(web))

	r.add(r.Servers[4])
	r.awaitPool(lab.Equal(r.Servers)) // s1 keeps its last good weight

	r.hset(bad, "address", "10.200.0.2")
	r.hset(r.Servers[0].Key(web), "weight", "1")
	r.eventually("the errors to go", func() bool {
		errs, err := state.ReadErrors(t.Context(), r.db(sonic.StateDB))
		return err == nil && len(errs) == 0
	})
	r.flawless(traffic)
}
