package e2e

import (
	"fmt"
	"net"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/pkg/sonic"
)

// The two FINs of such a connection are microseconds apart, and often on different CPUs.
func TestConnectionsClosedByBothEndsLeaveNothing(t *testing.T) {
	closeAtBothEnds(t, start(t, setup{cost: longOr(heavy, busy)}), longOr(int64(200_000), 10_000))
}

// How often two CPUs cross depends on the machine and its load. Here events are sure to.
func TestSwappedEventsLeaveNothing(t *testing.T) {
	r := start(t, setup{proxied: true})
	r.proxy.set(faults{swap: true})
	closeAtBothEnds(t, r, 1000)
}

// closeAtBothEnds makes short connections. They must leave the tables empty, so that a drain has nothing to wait for.
func closeAtBothEnds(t *testing.T, r *rig, count int64) {
	t.Helper()
	const clients = 2
	began := time.Now()
	var begun atomic.Int64
	group, ctx := errgroup.WithContext(t.Context())
	for range clients {
		group.Go(func() error {
			for begun.Add(1) <= count {
				c, err := r.Client.Handshake(ctx, net.Dialer{}, r.addr)
				if err == nil {
					err = c.FinishAtOnce()
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	must(t, group.Wait())
	stopped := time.Now()
	r.await("every handshake and FIN to be read", func(s lab.Status) bool { return s.Agent.Events >= uint64(4*count) })
	r.awaitClosed()
	emptied := time.Now()

	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	s := r.awaitDIP("s1", "drained")
	t.Logf("%d connections took %.1f s; the tables were empty %.1f s later, and a drain then took %d ms",
		count, stopped.Sub(began).Seconds(), emptied.Sub(stopped).Seconds(), time.Since(emptied).Milliseconds())
	if s.Agent.LostEvents > 0 || s.SCT.IncompleteBins > 0 {
		t.Errorf("events were lost: %+v", s)
	}
}

// An entry that nothing asks about is not doubted before it is a minute old.
func TestDeletedVIPDoesNotWaitForAnUnfinishedHandshake(t *testing.T) {
	const idleTimeout, limit = 5, 40 * time.Second
	r := start(t, setup{cost: idle, vip: []string{"idle_timeout", fmt.Sprint(idleTimeout)}})
	r.flood(1)
	r.await("the server to answer the SYN", func(s lab.Status) bool { return s.SCT.Active == 1 })
	deleted := time.Now()
	must(t, r.db(sonic.ConfigDB).Del(t.Context(), webKey).Err())
	r.await("the VIP to go", func(s lab.Status) bool { return s.VIP.Name == "" })
	took := time.Since(deleted)
	if t.Logf("with an idle_timeout of %d s, the VIP went after %.1f s", idleTimeout, took.Seconds()); took > limit {
		t.Error("its entry was not tested for silence at once")
	}
}

func TestDrainWithTheSCTFullOfUnfinishedHandshakes(t *testing.T) {
	const (
		room, unfinished, talking = 1000, 3000, 50
		// slack covers the age of a status, the polls and a busy machine.
		slack = 6 * time.Second
	)
	r := start(t, setup{cost: idle, vip: []string{"idle_timeout", "15", "bins", "100"}, global: append([]string{"max_connections", fmt.Sprint(room)}, shortLinger...)})
	// A drain's time holds if no further packet comes. By default a SYN-ACK is repeated for half a minute.
	for _, s := range r.Servers {
		must(t, s.Sysctl("net.ipv4.tcp_synack_retries=1"))
	}
	r.flood(unfinished)
	r.await("the SCT to fill", func(s lab.Status) bool { return s.Agent.Untracked > 0 })
	traffic := r.run(lab.Load{Long: talking, Interval: 100 * time.Millisecond})
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	s := r.await("the drain to begin", func(s lab.Status) bool { return s.DIPs["s1"].Status == "draining" && s.VIP.Status != "updating" })
	why := s.VIP.Reason + "; " + s.DIPs["s1"].Reason
	if t.Log(why); !regexp.MustCompile(`max_connections|(SCT|table) is full`).MatchString(why) {
		t.Error("the status does not say that the SCT is full")
	}

	// Relearning reports an untracked connection about once a second.
	enough := r.counter(r.Client.Namespace, "TcpInSegs") + 30*talking
	r.eventually("the untracked connections to talk", func() bool { return r.counter(r.Client.Namespace, "TcpInSegs") >= enough })
	r.unbroken(traffic)
	stopped := time.Now()
	s = r.await("a status from after the last packet", func(s lab.Status) bool { return s.Agent.Heartbeat > stopped.Unix()+1 })
	if most := uint64(unfinished + talking - room); s.Agent.Untracked > most {
		t.Errorf("%d connections are counted as untracked, of %d that found no room", s.Agent.Untracked, most)
	}

	told, promised := time.Now(), time.Duration(s.DIPs["s1"].DrainLeft)*time.Second
	r.awaitDIP("s1", "drained")
	took := time.Since(told)
	if t.Logf("the drain was to take %v more, and took %.1f s", promised, took.Seconds()); (took - promised).Abs() > slack {
		t.Errorf("the time was wrong: %s", s.DIPs["s1"].Reason)
	}
}
