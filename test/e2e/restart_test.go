package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dev/lab"
)

// With the default idle_timeout, one missed SYN would keep a bin from moving for a
// quarter of an hour. So these tests also show that a restart misses nothing.
func TestKillsAtRandomMoments(t *testing.T) {
	t.Parallel()
	for name, embedded := range map[string]bool{"agent or switch": false, "agent with its own switch": true} {
		t.Run(name, func(t *testing.T) {
			r := start(t, setup{cost: longOr(heavy, busy), embedded: embedded})
			kills := longOr(100, 10)
			// Most of the time no agent runs, and a SYN that meets a pin has to be sent
			// again and again. So clients go on for as long as Linux's do by default.
			traffic := r.run(lab.Load{
				Long: 200, Interval: 250 * time.Millisecond, Silent: 200,
				Rate: longOr(1000, 200), Lifetime: time.Second, DialTimeout: 2 * time.Minute,
			})
			random := rand.New(rand.NewPCG(2, 0))
			// A move takes some milliseconds, and a start some hundreds.
			pause := func() { time.Sleep(time.Duration(random.Int64N(int64(time.Millisecond << random.IntN(9))))) }
			for i, c := range r.Changes(r.family, kills, 3) {
				r.set(c.Server.Key(web), c.Field, c.Value)
				pause()
				if embedded || random.IntN(2) == 0 {
					r.Switch.Agent.Kill()
					pause()
					r.startAgent()
				} else {
					r.Switch.Plane.Kill()
					pause()
					r.startPlane()
				}
				// One kill in three falls on a process that is still recovering.
				if i%3 != 1 || i == kills-1 {
					r.awaitAgent()
					r.awaitPool(c.After)
				}
			}
			r.unbroken(traffic)
		})
	}
}

// The agent dies before each write of a move in turn, until the move outruns the kill.
func TestAgentKilledInMidMove(t *testing.T) {
	r := start(t, setup{proxied: true, vip: []string{"bins", "100"}})
	traffic := []*lab.Traffic{r.run(mixed)}
	const maxWrites = 8 // expiring pins are writes too, so the move may never win
	changes := r.Changes(r.family, 1+2*maxWrites, 4)
	r.change(changes[0])
	for nth := int64(1); nth <= maxWrites; nth++ {
		first, second := changes[2*nth-1], changes[2*nth]
		// Without these, the bins that move may have nothing left to pin.
		traffic = append(traffic, r.run(lab.Load{Silent: 100}))
		var writes atomic.Int64
		agent := r.Switch.Agent
		r.proxy.set(faults{write: func(*p4v1.WriteRequest) error {
			if writes.Add(1) == nth {
				agent.Kill()
			}
			return nil
		}})
		r.set(first.Server.Key(web), first.Field, first.Value)
		_, err := r.Switch.AwaitPool(t.Context(), web, first.After)
		r.proxy.set(faults{})
		// The swap disarms a write that is already in the proxy.
		if made := writes.Swap(maxWrites); err == nil && made < nth {
			if t.Logf("the move outran a kill at write %d", nth); nth <= 3 {
				t.Error("a move has at least its pins, its hold and its rewrite")
			}
			break
		}
		agent.Kill()

		// Some of these wait for an agent, in bins that are held.
		resent := r.counter(r.Client.Namespace, synsResent)
		opened := make(chan *lab.Traffic, 1)
		go func() {
			more, err := r.Start(t.Context(), lab.Load{To: r.addr, Silent: 50})
			if err != nil {
				t.Error(err)
			}
			opened <- more
		}()
		r.Switch.Agent = nil // or the wait would fail because it has stopped
		r.eventually("the connections to open, or a SYN to wait", func() bool {
			return len(opened) > 0 || r.counter(r.Client.Namespace, synsResent) > resent
		})
		r.startAgent()
		if more := <-opened; more != nil {
			traffic = append(traffic, more)
		}
		r.awaitAgent()
		r.change(second)
	}
	for _, each := range traffic {
		r.unbroken(each)
	}
}

// An upgrade is a SIGTERM, and a start that replaces the XDP program under traffic.
func TestStopAndStartLoseNoPacket(t *testing.T) {
	r := start(t, setup{cost: busy, embedded: true})
	traffic := r.run(lab.Load{Long: 100, Interval: 50 * time.Millisecond, Silent: 100})
	for _, c := range r.Changes(r.family, 4, 5) {
		r.change(c)
		must(t, r.Switch.Agent.Stop())
		r.startAgent()
		r.awaitAgent()
	}
	r.flawless(traffic)
	r.eventually("the servers to have every segment that the client sent", func() bool {
		received := 0
		for _, s := range r.Servers {
			received += r.counter(s.Namespace, "TcpInSegs")
		}
		return received >= r.counter(r.Client.Namespace, "TcpOutSegs")+r.counter(r.Client.Namespace, "TcpRetransSegs")
	})
}

func TestCutServersIDIsNotReusedUnderItsPins(t *testing.T) {
	r := start(t, setup{network: lab.Options{Servers: 3}})
	c := r.connectPinned()
	r.set(r.server(c.Server).Key(web), "admin_status", "down")
	r.awaitDIP(c.Server, "down")
	r.Switch.Agent.Kill()
	r.startAgent()
	r.awaitAgent()

	newcomer := r.Servers[2]
	must(t, r.Switch.AddVIP(t.Context(), "other", r.family.VIP(2), []*lab.Server{newcomer}))
	_, err := r.Switch.AwaitPool(t.Context(), "other", lab.Weights{newcomer.Name: 1})
	must(t, err)
	r.eventually("the old connection to be cut", func() bool { return c.Check() != nil })
	if n := r.counter(newcomer.Namespace, "TcpInSegs"); n > 0 {
		t.Errorf("the other VIP's server got %d segments", n)
	}
}

func TestStateDirectoryLost(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(dir string) error{
		"deleted": os.RemoveAll,
		"damaged": overwriteFiles,
	} {
		for _, embedded := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s embedded=%v", name, embedded), func(t *testing.T) {
				r := start(t, setup{vip: relearnSoon, embedded: embedded})
				traffic := r.run(keepsTerms)
				changes := r.Changes(r.family, 3, 6)
				r.change(changes[0]) // so that there are pins to adopt
				r.Switch.Agent.Kill()
				must(t, harm(r.Switch.StateDir()))
				r.set(changes[1].Server.Key(web), changes[1].Field, changes[1].Value)
				r.startAgent()
				r.awaitAgent()
				r.awaitLog("agent", "may carry unknown connections")
				r.awaitPool(changes[1].After)
				r.change(changes[2])
				r.unbroken(traffic)
			})
		}
	}
}

// overwriteFiles spoils each regular file below dir.
func overwriteFiles(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		return os.WriteFile(path, []byte("not what was here"), 0o600)
	})
}

// BMv2 drops the digests that it has no agent for, so those bins are relearned.
func TestAgentRestartOnBMv2(t *testing.T) {
	r := start(t, setup{cost: busy, network: lab.Options{BMv2: true}, vip: relearnSoon})
	load := lab.Load{Long: 40, Interval: keepsTerms.Interval}
	before := r.run(load)
	r.Switch.Agent.Kill()
	unseen := r.run(load)
	r.startAgent()
	r.awaitAgent()
	r.drain("s1")
	r.flawless(before)
	r.flawless(unseen)
}

// The connections are silent, because nothing forwards them while the target is empty.
func TestTargetRestartsEmpty(t *testing.T) {
	t.Parallel()
	for name, onBMv2 := range map[string]bool{"xdp": false, "bmv2": true} {
		t.Run(name, func(t *testing.T) {
			r := start(t, setup{cost: busy, network: lab.Options{BMv2: onBMv2}, vip: []string{"bins", "100"}})
			traffic := r.run(lab.Load{Silent: 100})
			before := r.drain("s1")
			if onBMv2 {
				r.Switch.BMv2.Stop()
			} else {
				must(t, r.Switch.Plane.Stop())
				r.Switch.Plane = nil
				_, err := r.command("switch", "detach")
				must(t, err)
				if _, err := r.Client.Connect(t.Context(), r.addr); !errors.Is(err, syscall.ENETUNREACH) {
					t.Errorf("with Prism off the ports, a new connection gives %v", err)
				}
			}
			r.eventually("the agent to notice", func() bool { return !r.status().Current })
			r.startPlane()
			if after := r.awaitPool(lab.Equal(r.Servers[1:4])); after.Agent.MCTEntries != before.Agent.MCTEntries {
				t.Errorf("%d pins became %d", before.Agent.MCTEntries, after.Agent.MCTEntries)
			}
			r.unbroken(traffic)
		})
	}
}

func TestSecondAgentStandsBy(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	changes := r.Changes(r.family, 3, 7)
	first := r.Switch.Agent
	second, err := r.Switch.StartLogged("second", r.Switch.AgentCommand(prism, r.Switch.Target()))
	must(t, err)
	r.awaitLog("second", "standing by")
	r.change(changes[0])
	r.change(changes[1])
	if pid := r.status().Agent.PID; pid != first.PID() || second.Exited() {
		t.Fatalf("agent %d is in charge, not %d; the second says:\n%s", pid, first.PID(), r.Switch.Log("second"))
	}
	first.Kill()
	r.Switch.Agent = second
	r.awaitAgent()
	r.change(changes[2])
	r.unbroken(traffic)
}
