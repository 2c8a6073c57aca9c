package e2e

import (
	"math/rand/v2"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/agent/embedded"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// digestsOvertaken opens connections whose SYNs the agent has not heard of, and
// drains a server. The digests come only once the agent has moved the bins or
// has found that it cannot.
func (r *rig) digestsOvertaken() *lab.Traffic {
	r.t.Helper()
	r.proxy.set(faults{withhold: true})
	traffic := r.run(lab.Load{Long: 100, Interval: 50 * time.Millisecond})
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	if moved(r.await("the move to end or wait", func(s lab.Status) bool { return s.Settled() || s.VIP.Status == "waiting" })) {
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
// each change, lasting connections open, and some of their SYNs go unseen. New
// connections follow each change, but a bin need not move until the loss has ended.
func (r *rig) loseDigests() []*lab.Traffic {
	r.t.Helper()
	random := rand.New(rand.NewPCG(8, 0))
	r.proxy.set(faults{lose: func() bool { return random.IntN(100) == 0 }})
	traffic := []*lab.Traffic{r.run(lab.Load{Rate: 200, Lifetime: time.Second})}
	changes := r.Changes(r.family, longOr(10, 3), 8)
	for _, c := range changes {
		traffic = append(traffic, r.run(lab.Load{Long: 300, Interval: keepsTerms.Interval}))
		r.hset(c.Server.Key(web), c.Field, c.Value)
		r.awaitShares(c.After)
	}
	r.await("the loss to be noticed", func(s lab.Status) bool { return s.Agent.LostEvents > 0 })
	r.proxy.set(faults{})
	r.awaitPool(changes[len(changes)-1].After)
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
	r.proxy.loseHandshakes(100)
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

// overQueue is more events than the switch's queue holds. That of a separate
// switch is four times as large, so only the long form of a test fills it.
func (r *rig) overQueue() int {
	const eventSize = 20 // or more
	if r.embedded {
		return embedded.DefaultEventBuffer / eventSize
	}
	return xdp.DefaultEventBuffer / eventSize
}

// strayRSTs sends more RSTs than the event queue holds, over all bins, and returns how many.
func (r *rig) strayRSTs() int {
	r.t.Helper()
	count := r.overQueue()
	injector, err := r.Client.Injector("eth0")
	must(r.t, err)
	defer func() { _ = injector.Close() }()
	frames := make([][]byte, 5000) // from ports that no connection has
	for i := range frames {
		from := netip.AddrPortFrom(r.Client.Addr(r.family), uint16(2000+i))
		frames[i] = frame(r.Client, pipetest.Packet{From: from, To: r.addr, Flags: "R"})
	}
	for i := range count {
		wire{r, injector}.send(frames[i%len(frames)])
	}
	return count
}

func TestStrayRSTsCrowdOutNoSYN(t *testing.T) {
	t.Parallel()
	for name, killed := range map[string]bool{"agent paused": false, "agent killed": true} {
		t.Run(name, func(t *testing.T) {
			const connections = 200
			r := start(t, setup{cost: busy, embedded: !long, global: append([]string{"syn_ack_timeout_ms", "500"}, shortLinger...)})
			if killed {
				r.Switch.Agent.Kill()
			} else {
				r.Switch.Agent.Signal(syscall.SIGSTOP)
			}
			strays := r.strayRSTs()
			traffic := r.run(lab.Load{Silent: connections})
			if killed {
				r.startAgent()
			} else {
				r.Switch.Agent.Signal(syscall.SIGCONT)
			}
			r.awaitAgent()
			r.await("the SYNs to be read", func(s lab.Status) bool { return s.Agent.Events > 0 && s.SCT.Connections >= connections })
			r.awaitLinger() // their SYN-ACKs were lost, and that must not end them

			s := r.drain("s1")
			t.Logf("of %d RSTs and %d handshakes, %d events came and %d were lost", strays, connections, s.Agent.Events, s.Agent.LostEvents)
			if s.Agent.Events >= uint64(strays) {
				t.Error("the queue did not overflow")
			}
			if onS1 := traffic.Report().Open["s1"]; s.SCT.IncompleteBins > 0 || s.DIPs["s1"].Pinned < onS1 {
				t.Errorf("s1 has %d connections to pin, and no bin should be incomplete: %+v", onS1, s)
			}
			r.avoided("s1")
			r.flawless(traffic)
		})
	}
}

func TestEventQueueOverflowsWhileTheAgentIsAway(t *testing.T) {
	r := start(t, setup{cost: busy, embedded: !long, vip: relearnSoon})
	r.Switch.Agent.Kill()
	w := r.tap(r.Client.Namespace, "eth0")
	// The servers must not answer: their SYN-ACKs would draw RSTs.
	for _, s := range r.Servers {
		r.drop(s.Namespace, "input", "tcp sport 5000")
	}
	syn := frame(r.Client, pipetest.Packet{From: netip.AddrPortFrom(r.Client.Addr(r.family), 5000), To: r.addr, Flags: "S"})
	for range r.overQueue() {
		w.send(syn)
	}
	unseen := r.run(keepsTerms)
	r.startAgent()
	r.awaitAgent()
	if s := r.drain("s1"); s.Agent.LostEvents == 0 {
		t.Error("no event was lost")
	}
	r.awaitLog("agent", "may carry unknown connections")
	r.flawless(unseen)
}
