package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// fromPort returns a dialer whose connections all have one client port.
func fromPort(port int) net.Dialer {
	return net.Dialer{LocalAddr: &net.TCPAddr{Port: port}, Control: socketOption(func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	})}
}

func TestDrainEndsWhilePortsAreReused(t *testing.T) {
	r := start(t, setup{cost: heavy, network: lab.Options{Servers: 3}, serving: 1})
	var onS1, elsewhere atomic.Int64
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var clients errgroup.Group
	for port := 5000; port < 5004; port++ {
		dialer := fromPort(port)
		clients.Go(func() error {
			for ctx.Err() == nil {
				c, err := r.Client.Handshake(t.Context(), dialer, r.addr)
				if errors.Is(err, syscall.EADDRNOTAVAIL) {
					continue // the last one still waits for its final ACK
				}
				if err == nil {
					err = c.Finish()
				}
				if err != nil {
					return fmt.Errorf("port %d: %w", port, err)
				}
				if c.Server == "s1" {
					onS1.Add(1)
				} else {
					elsewhere.Add(1)
				}
			}
			return nil
		})
	}
	r.eventually("ports to be reused", func() bool { return onS1.Load() > 100 })
	r.add(r.Servers[1])
	r.drain("s1")
	r.awaitDIP("s1", "drained")
	drained := onS1.Load()
	r.eventually("connections to reach s2", func() bool { return elsewhere.Load() > 100 })
	stop()
	must(t, clients.Wait())
	t.Logf("%d connections on s1, then %d on s2", drained, elsewhere.Load())
	if late := onS1.Load() - drained; late > 0 {
		t.Errorf("%d connections reached s1 after its drain had ended", late)
	}
	if n := r.counter(r.Client.Namespace, synsResent); n > 0 {
		t.Errorf("%d SYNs were sent twice", n)
	}
}

func TestHalfClosedDownloadOutlastsAMove(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]setup{
		"switch": {global: shortLinger},
		"direct": {global: shortLinger, mode: "nexthop", network: lab.Options{DirectReturn: true}},
	} {
		t.Run(name, func(t *testing.T) {
			const size = 20 << 20 // more than the sockets hold, so the server has to wait
			r := start(t, s)
			c := r.connect()
			must(t, c.HalfClose(size))
			r.await("the FIN", func(s lab.Status) bool { return s.SCT.HalfClosed+s.SCT.UnderTest == 1 })
			time.Sleep(pastLinger)
			r.drain(c.Server)
			must(t, c.Collect(size))
		})
	}
}

// loseTheTail has a pinned connection's last segments sent again after both FINs
// have passed the switch. Each needs the ACK of the one before to reach the server.
func loseTheTail(t *testing.T, without core.Safeguard) error {
	t.Helper()
	const size = 10_000 // within the first window, so the FIN follows at once
	// The server doubles its pause each time, and the linger has to outlast that.
	r := start(t, setup{global: []string{"close_linger_s", "60"}, without: without})
	c := r.connectPinned()
	restore := r.drop(r.Client.Namespace, "input", "meta length > 200")
	must(t, c.HalfClose(size))
	r.await("both FINs", func(s lab.Status) bool { return s.SCT.Closing == s.SCT.Connections })
	if without == core.Linger {
		r.awaitEmptyTables() // the entry is closing until its pin has gone
	}
	restore()
	return c.Collect(size)
}

func TestLostTailArrivesAfterBothFINs(t *testing.T) {
	must(t, loseTheTail(t, 0))
}

func TestLostTailBreaksWithoutLinger(t *testing.T) {
	if loseTheTail(t, core.Linger) == nil {
		t.Error("the test passes without the safeguard")
	}
}

func TestStaleRSTLeavesABusyConnection(t *testing.T) {
	t.Parallel()
	for _, sender := range []string{"client", "server"} {
		t.Run(sender, func(t *testing.T) {
			r := start(t, setup{global: shortLinger})
			c := r.connect()
			// Its sequence number is not the very next, which alone would be believed.
			host, rst := r.Client, pipetest.Packet{From: c.Client(), To: r.addr, Flags: "R"}
			if s := r.server(c.Server); sender == "server" {
				host, rst.From, rst.To = s.Host, s.Service(r.family), c.Client()
			}
			w := r.tap(host.Namespace, "eth0")
			busyFor := func(d time.Duration) {
				for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
					must(t, c.Check())
				}
			}
			w.send(frame(host, rst))
			busyFor(pastLinger)
			r.drain(c.Server)
			must(t, c.Check())
			w.send(frame(host, rst))
			busyFor(pastLinger)
			r.await("the events of a handshake and two RSTs", func(s lab.Status) bool { return s.Agent.Events >= 4 })
		})
	}
}

// Prism begins to doubt a connection once it is a minute old, so ten timeouts have to be longer.
func TestSilentAndOldConnectionsOutlastAMove(t *testing.T) {
	const timeout = 8 * time.Second
	r := start(t, setup{cost: idle, serving: 1, vip: []string{"idle_timeout", "8"}, global: shortLinger})
	r.run(lab.Load{Rate: 5}) // these make the usual lifetime short
	active := r.run(lab.Load{Long: 5})
	quiet := r.run(lab.Load{Long: 5, Interval: timeout * 9 / 10})
	tested := false
	for end := time.Now().Add(10 * timeout); time.Now().Before(end); time.Sleep(time.Second) {
		tested = tested || r.status().SCT.UnderTest > 0
	}
	if !tested {
		t.Error("no connection was ever under test")
	}
	r.add(r.Servers[1])
	r.drain("s1")
	r.flawless(active)
	r.flawless(quiet)
}

func TestDrainOutlastsAVanishedClient(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]setup{
		"idle test": {cost: idle, vip: []string{"idle_timeout", "5"}},
		"deadline":  {pool: []string{"drain_timeout", "5"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, s)
			c := r.connect()
			r.drop(r.Client.Namespace, "output", "meta l4proto tcp")
			c.Abort()
			if dip := r.drain(c.Server).DIPs[c.Server]; dip.Status != "draining" || dip.Connections != 1 {
				t.Errorf("with the connection left, the server is %+v", dip)
			}
			out, err := r.command("show", "connections", "--dip", c.Server)
			must(t, err)
			mentions(t, "show connections", out, c.Client().String())
			r.awaitDIP(c.Server, "drained")
			r.awaitEmptyTables()
		})
	}
}

func TestDrainOfTheLastServer(t *testing.T) {
	r := start(t, setup{serving: 1, global: shortLinger})
	conns := r.connectMany(20)
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	r.await("the VIP to stop serving", func(s lab.Status) bool { return !s.VIP.Serving && s.VIP.Status != "updating" })
	r.cannotConnect()
	r.awaitCount("vip_closed", 1)
	r.checkAll(conns)
	for _, c := range conns {
		must(t, c.Finish())
	}
	r.awaitDIP("s1", "drained")
}

const room = 16

var littleRoom = setup{
	serving: 1,
	vip:     []string{"bins", "50"},
	global:  append([]string{"mct_limit", fmt.Sprint(room)}, shortLinger...),
}

func TestDrainWithLittleRoomBreaksWithoutTheRoomCheck(t *testing.T) {
	s := littleRoom
	s.without = core.RoomCheck
	r := start(t, s)
	traffic := r.run(lab.Load{Silent: 100})
	r.add(r.Servers[1])
	r.drain("s1")
	r.broken(traffic)
}

func TestDrainWithLittleRoomInTheMCT(t *testing.T) {
	r := start(t, littleRoom)
	open := map[string]*lab.Conn{}
	for _, c := range r.connectMany(100) {
		open[c.Client().String()] = c
	}
	r.add(r.Servers[1])
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	s := r.await("the update to wait", func(s lab.Status) bool { return s.VIP.Status == "waiting" })
	mentions(t, "the reason", s.VIP.Reason, "MCT", "need")

	agent := r.admin()
	// Only pinned connections end, so all the rest have to be moved. A bin that
	// moved half pinned would break one of them.
	r.eventually("every connection to be pinned in its turn", func() bool {
		for _, c := range open {
			must(t, c.Check())
		}
		if s := r.status(); s.Agent.MCTEntries > room {
			t.Fatalf("the MCT has %d entries", s.Agent.MCTEntries)
		}
		must(t, agent.Connections(t.Context(), admin.Filter{Pinned: true}, func(page []admin.Connection) error {
			for _, entry := range page {
				if c := open[entry.Client]; c != nil {
					must(t, c.Finish())
					delete(open, entry.Client)
				}
			}
			return nil
		}))
		return len(open) == 0
	})
	r.awaitDIP("s1", "drained")
}
