package health

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

// network stands in for the servers, in virtual time.
type network struct {
	mu             sync.Mutex
	answer         error
	delay          time.Duration
	asked          []time.Time
	inFlight, most int
}

func (n *network) ask(_ Probe, ctx context.Context) error {
	n.mu.Lock()
	n.asked = append(n.asked, time.Now())
	n.inFlight++
	n.most = max(n.most, n.inFlight)
	n.mu.Unlock()
	select {
	case <-time.After(n.delay):
	case <-ctx.Done():
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.inFlight--
	return n.answer
}

func simulate(t *testing.T, n *network, slots int, test func(*testing.T, *Monitor)) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMonitor()
		defer m.Close()
		m.ask, m.slots = n.ask, make(chan struct{}, slots)
		test(t, m)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// pool returns the default TCP check of n servers behind each of the VIPs.
func pool(n int, vips ...string) map[core.Member]Check {
	checks := map[core.Member]Check{}
	for i := range n {
		addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)}), 80)
		probe := Probe{Kind: config.HealthTCP, Addr: addr, Interval: 2 * time.Second, Timeout: time.Second}
		for _, vip := range vips {
			checks[core.Member{Of: vip, Name: strconv.Itoa(i)}] = Check{Probe: probe, Rise: 2, Fall: 3}
		}
	}
	return checks
}

func TestTenThousandDeadServersAreProbedEvenlyAndOnTime(t *testing.T) {
	n := &network{answer: os.ErrDeadlineExceeded, delay: time.Second}
	simulate(t, n, maxInFlight, func(t *testing.T, m *Monitor) {
		start := time.Now()
		m.Set(maps.All(pool(10000, "web")))
		pass(7 * time.Second) // three intervals and a timeout
		failed := 0
		for _, verdict := range m.Verdicts() {
			if verdict.Failed {
				failed++
			}
		}
		if failed != 10000 {
			t.Errorf("%d servers failed, want all", failed)
		}
		var perTenth [71]int
		for _, at := range n.asked {
			perTenth[at.Sub(start)/(100*time.Millisecond)]++
		}
		for i, count := range perTenth[:70] {
			if count != 500 {
				t.Fatalf("%d probes in tenth %d, want 500", count, i)
			}
		}
	})
}

func TestProbesInFlightAreBounded(t *testing.T) {
	n := &network{delay: time.Second}
	simulate(t, n, 10, func(t *testing.T, m *Monitor) {
		m.Set(maps.All(pool(100, "web")))
		pass(12 * time.Second)
		if n.most != 10 || len(m.Verdicts()) != 100 {
			t.Errorf("%d at once and %d verdicts, want 10 and 100", n.most, len(m.Verdicts()))
		}
	})
}

func TestVIPsShareAProbe(t *testing.T) {
	n := &network{}
	simulate(t, n, 10, func(t *testing.T, m *Monitor) {
		m.Set(maps.All(pool(1, "a", "b")))
		pass(5 * time.Second)
		m.Set(maps.All(pool(1, "a", "b", "late")))
		if got := len(m.Verdicts()); got != 3 {
			t.Errorf("%d verdicts, want one at once for the late VIP too", got)
		}
		pass(2 * time.Second)
		m.Set(nil)
		pass(time.Minute)
		if len(n.asked) != 4 || len(m.Verdicts()) != 0 {
			t.Errorf("%d probes in 7 s and verdicts %v, want 4 and none", len(n.asked), m.Verdicts())
		}
	})
}

func TestAVerdictBelongsToAnAddress(t *testing.T) {
	simulate(t, &network{delay: time.Second}, 10, func(t *testing.T, m *Monitor) {
		checks, member := pool(1, "web"), core.Member{Of: "web", Name: "0"}
		m.Set(maps.All(checks))
		pass(time.Second)
		check := checks[member]
		check.Interval *= 2
		if m.Set(maps.All(map[core.Member]Check{member: check})); len(m.Verdicts()) != 1 {
			t.Error("a new interval lost the verdict")
		}
		check.Addr = netip.AddrPortFrom(check.Addr.Addr().Next(), 80)
		if m.Set(maps.All(map[core.Member]Check{member: check})); len(m.Verdicts()) != 0 {
			t.Error("a new address kept the verdict")
		}
	})
}

func TestOurOwnShortageFailsNoServer(t *testing.T) {
	n := &network{answer: os.NewSyscallError("socket", syscall.EMFILE)}
	simulate(t, n, 10, func(t *testing.T, m *Monitor) {
		m.Set(maps.All(pool(1, "web")))
		pass(time.Minute)
		if len(n.asked) < 30 || len(m.Verdicts()) != 0 {
			t.Errorf("%d probes gave %v, want no verdict", len(n.asked), m.Verdicts())
		}
	})
}

func TestAnyHistoryOfSetsLeavesWhatTheLastAskedFor(t *testing.T) {
	simulate(t, &network{}, 10, func(t *testing.T, m *Monitor) {
		// A server fails in every other stretch of five seconds, by its own clock.
		m.ask = func(p Probe, _ context.Context) error {
			return []error{nil, errors.New("bad")}[(time.Now().Unix()+int64(p.Addr.Port()))/5%2]
		}
		random, checks := rand.New(rand.NewPCG(1, 2)), map[core.Member]Check{}
		for step := range 2000 {
			for range random.IntN(3) {
				member := core.Member{Of: strconv.Itoa(random.IntN(2)), Name: strconv.Itoa(random.IntN(3))}
				addr := netip.AddrPortFrom(netip.IPv6Loopback(), uint16(random.IntN(3)))
				probe := Probe{Addr: addr, Interval: time.Second >> random.IntN(2)}
				if checks[member] = (Check{probe, 2, 3, random.IntN(4) == 0}); random.IntN(4) == 0 {
					delete(checks, member)
				}
			}
			m.Set(maps.All(checks))
			pass(time.Duration(random.IntN(3)) * time.Second)

			probed, kept := map[*judge]Probe{}, m.Verdicts()
			for probe, p := range m.probers {
				if len(p.judges) == 0 {
					t.Fatalf("step %d: %v is probed for nobody", step, probe)
				}
				for _, j := range p.judges {
					probed[j] = probe
				}
			}
			if len(probed) != len(checks) || !maps.EqualFunc(m.judges, checks, func(j *judge, c Check) bool { return j.check == c && probed[j] == c.Probe }) {
				t.Fatalf("step %d: the probes are %v, want %v", step, probed, checks)
			}
			if !m.holding { // else each call may release more
				if m.verdicts = nil; !maps.Equal(kept, m.Verdicts()) {
					t.Fatalf("step %d: the verdicts were %v, and afresh are %v", step, kept, m.Verdicts())
				}
			}
		}
	})
}
