package e2e

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/admin"
	"github.com/prism-lb/prism/internal/balancer"
	"github.com/prism-lb/prism/internal/lab"
	"github.com/prism-lb/prism/internal/p4rt/p4v1"
	"github.com/prism-lb/prism/pkg/sonic"
)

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
	r := start(t, setup{proxied: true, vip: relearnSoon, without: balancer.Relearning})
	r.broken(r.loseAllDigests())
}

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
	mentions(t, "the log", r.Switch.Log("agent"), "refused by the test")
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
		w.send(r.frame(packet{host: r.Client, from: from, to: r.addr, tcp: layers.TCP{SYN: true}}))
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
	for end := time.Now().Add(3 * lab.AwaitLimit); ; time.Sleep(500 * time.Millisecond) {
		s := r.status()
		if s.Agent.SCTEntries > limit || time.Now().After(end) {
			t.Fatalf("%+v", s)
		}
		if s.Settled() && s.DIPs["s1"].Bins == 0 && s.Agent.SCTEntries <= 100 {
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

func TestTwoConsistentSwitches(t *testing.T) {
	r := newRig(t, setup{network: lab.Options{Switches: 2}, vip: []string{"bin_selection", "consistent"}})
	pool := lab.Weights{"s1": 1, "s2": 3, "s3": 1, "s4": 1, "s5": 1}
	s2, s5 := r.Servers[1], r.Servers[4]
	histories := [][]func(){
		{func() { r.add(s5) }, func() { r.set(s2.Key(web), "weight", "3") }},
		{
			func() { r.set(s2.Key(web), "weight", "7") },
			func() { r.drain("s1") },
			func() { r.add(s5) },
			func() { r.set(r.Servers[0].Key(web), "admin_status", "up") },
			func() { r.set(s2.Key(web), "weight", "3") },
		},
	}
	var tables []map[int]string
	for i, history := range histories {
		r.Switch = r.Switches[i]
		r.deploy()
		for _, step := range history {
			r.await("the pool to settle", lab.Status.Settled)
			step()
		}
		r.awaitPool(pool)
		agent, err := admin.Find(t.Context(), r.db(sonic.StateDB))
		must(t, err)
		bins, err := agent.Bins(t.Context(), web)
		must(t, err)
		tables = append(tables, map[int]string{})
		for _, b := range bins {
			tables[i][b.Bin] = b.DIP
		}
	}
	if len(tables[0]) != 1000 || !maps.Equal(tables[0], tables[1]) {
		t.Errorf("the switches' bins differ:\n%v\n%v", tables[0], tables[1])
	}

	var conns []*lab.Conn
	for i := range 3 {
		must(t, r.Use(r.Switches[i%2]))
		conns = append(conns, r.connectMany(100)...)
		r.checkAll(conns)
	}
	r.await("the second switch to have carried traffic", func(s lab.Status) bool { return s.SCT.Connections >= 100 })
}
