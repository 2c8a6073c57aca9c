package health

import (
	"context"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prism-lb/prism/internal/balancer"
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
func pool(n int, vips ...string) map[balancer.Member]Check {
	checks := map[balancer.Member]Check{}
	for i := range n {
		addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)}), 80)
		probe := Probe{Kind: config.HealthTCP, Addr: addr, Interval: 2 * time.Second, Timeout: time.Second}
		for _, vip := range vips {
			checks[balancer.Member{Of: vip, Name: strconv.Itoa(i)}] = Check{Probe: probe, Rise: 2, Fall: 3}
		}
	}
	return checks
}

func TestTenThousandDeadServersAreProbedEvenlyAndOnTime(t *testing.T) {
	n := &network{answer: os.ErrDeadlineExceeded, delay: time.Second}
	simulate(t, n, maxInFlight, func(t *testing.T, m *Monitor) {
		start := time.Now()
		m.Set(pool(10000, "web"))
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
		m.Set(pool(100, "web"))
		pass(12 * time.Second)
		if n.most != 10 || len(m.Verdicts()) != 100 {
			t.Errorf("%d at once and %d verdicts, want 10 and 100", n.most, len(m.Verdicts()))
		}
	})
}

func TestVIPsShareAProbe(t *testing.T) {
	n := &network{}
	simulate(t, n, 10, func(t *testing.T, m *Monitor) {
		m.Set(pool(1, "a", "b"))
		pass(5 * time.Second)
		m.Set(pool(1, "a", "b", "late"))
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
		checks, member := pool(1, "web"), balancer.Member{Of: "web", Name: "0"}
		m.Set(checks)
		pass(time.Second)
		check := checks[member]
		check.Interval *= 2
		if m.Set(map[balancer.Member]Check{member: check}); len(m.Verdicts()) != 1 {
			t.Error("a new interval lost the verdict")
		}
		check.Addr = netip.AddrPortFrom(check.Addr.Addr().Next(), 80)
		if m.Set(map[balancer.Member]Check{member: check}); len(m.Verdicts()) != 0 {
			t.Error("a new address kept the verdict")
		}
	})
}

func TestOurOwnShortageFailsNoServer(t *testing.T) {
	n := &network{answer: os.NewSyscallError("socket", syscall.EMFILE)}
	simulate(t, n, 10, func(t *testing.T, m *Monitor) {
		m.Set(pool(1, "web"))
		pass(time.Minute)
		if len(n.asked) < 30 || len(m.Verdicts()) != 0 {
			t.Errorf("%d probes gave %v, want no verdict", len(n.asked), m.Verdicts())
		}
	})
}
