package e2e

import (
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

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
	r := start(t, setup{proxied: true, without: core.Fence})
	r.broken(r.digestsOvertaken())
}

// Here every fence has SYNs to wait for, and closes in time.
func (r *rig) digestsLate(changes int) *lab.Traffic {
	r.t.Helper()
	r.proxy.set(faults{delay: 60 * time.Millisecond})
	return r.changePool(changes, lab.Load{Rate: 300, Lifetime: 200 * time.Millisecond})
}

func TestEveryDigestLate(t *testing.T) {
	r := start(t, setup{cost: busy, proxied: true})
	r.flawless(r.digestsLate(10))
}

// A missed connection is pinned once its digest has come, and breaks only if it
// sends before that. Most changes therefore break none.
func TestEveryDigestLateBreaksWithoutTheFence(t *testing.T) {
	r := start(t, setup{cost: busy, proxied: true, without: core.Fence})
	r.broken(r.digestsLate(200))
}

// loseDigests changes the pool while one digest in a hundred is dropped. Before
// each change, lasting connections open, and some of their SYNs go unseen.
func (r *rig) loseDigests() []*lab.Traffic {
	r.t.Helper()
	random := rand.New(rand.NewPCG(8, 0))
	r.proxy.set(faults{lose: func() bool { return random.IntN(100) == 0 }})
	traffic := []*lab.Traffic{r.run(lab.Load{Rate: 200, Lifetime: time.Second})}
	for _, c := range r.Changes(r.family, longOr(10, 3), 8) {
		traffic = append(traffic, r.run(lab.Load{Long: 300, Interval: keepsTerms.Interval}))
		r.change(c)
	}
	r.await("the loss to be noticed", func(s lab.Status) bool { return s.Agent.LostEvents > 0 })
	return traffic
}

func TestOneDigestInAHundredLost(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]setup{
		"switch": {},
		"direct": {mode: "nexthop", network: lab.Options{DirectReturn: true}},
	} {
		t.Run(name, func(t *testing.T) {
			s.cost, s.proxied, s.vip = busy, true, relearnSoon
			r := start(t, s)
			for _, traffic := range r.loseDigests() {
				r.flawless(traffic)
			}
		})
	}
}

// loseAllDigests drains a server whose connections the agent never heard of.
func (r *rig) loseAllDigests() *lab.Traffic {
	r.t.Helper()
	var lost atomic.Int64
	r.proxy.set(faults{lose: func() bool { return lost.Add(1) <= 2*100 }}) // a SYN and a SYN-ACK each
	traffic := r.run(lab.Load{Long: 100, Interval: keepsTerms.Interval})
	r.drain("s1")
	return traffic
}

func TestBurstOfDigestsLost(t *testing.T) {
	r := start(t, setup{proxied: true, vip: relearnSoon})
	r.flawless(r.loseAllDigests())
}

func TestBurstOfDigestsLostBreaksWithoutRelearning(t *testing.T) {
	r := start(t, setup{proxied: true, vip: relearnSoon, without: core.Relearning})
	r.broken(r.loseAllDigests())
}

func TestEventQueueOverflowsWhileTheAgentIsAway(t *testing.T) {
	r := start(t, setup{cost: busy, vip: relearnSoon})
	r.Switch.Agent.Kill()
	w := r.tap(r.Client.Namespace, "eth0")
	stray := frame(r.Client, pipetest.Packet{From: netip.AddrPortFrom(r.Client.Addr(r.family), 5000), To: r.addr, Flags: "R"})
	for range xdp.DefaultEventBuffer / 20 { // an event takes more room than that
		w.send(stray)
	}
	unseen := r.run(keepsTerms)
	r.startAgent()
	r.awaitAgent()
	if s := r.drain("s1"); s.Agent.LostEvents == 0 {
		t.Error("no event was lost")
	}
	r.flawless(unseen)
}
