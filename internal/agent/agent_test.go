package agent_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/localredis"
)

const (
	agentRow = "PRISM_AGENT_TABLE|global"
	webRow   = "PRISM_VIP_TABLE|web"
	sctRow   = "PRISM_SCT_TABLE|web"
)

func dipRow(n int) string { return fmt.Sprint("PRISM_DIP_TABLE|web|s", n) }

// serving returns a switch that has web on four servers, and 400 connections to it.
func serving(t *testing.T) (r *agenttest.Rig, conns []agenttest.Conn, stop func()) {
	t.Helper()
	t.Parallel()
	r = agenttest.New(t)
	conns, stop = serve(r)
	return r, conns, stop
}

func serve(r *agenttest.Rig) (conns []agenttest.Conn, stop func()) {
	r.AddWeb(4)
	stop = r.Start()
	r.Settle()
	conns = r.Open(400)
	r.Await(sctRow, "active", len(conns))
	return conns, stop
}

// drain drains a server and checks that no connection breaks, which shows that
// the agent is in working order and knows them all.
func drain(r *agenttest.Rig, n int, conns []agenttest.Conn) {
	r.Set(fmt.Sprint("PRISM_DIP|web|s", n), "admin_status", "drain")
	r.Settle()
	r.Await(dipRow(n), "bins", 0)
	r.Intact(conns)
}

func TestDrain(t *testing.T) {
	r, conns, stop := serving(t)
	drain(r, 1, conns)
	if n := agenttest.On(r.Open(100), 1); n > 0 {
		t.Errorf("%d new connections reached the drained server", n)
	}
	left := agenttest.On(conns, 1)
	r.Await(dipRow(1), "status", "draining")
	r.Await(dipRow(1), "pinned", left)
	r.Await(agentRow, "mct_entries", left)
	r.Await("PRISM_UPDATE_TABLE|web", "bins_moved", 15)
	if rows := r.State.Keys(t.Context(), "PRISM_MCT_TABLE|web|*").Val(); len(rows) != left || r.Field(rows[0], "dip") != "s1" {
		t.Errorf("%d rows for the %d pins on s1", len(rows), left)
	}
	r.Await(dipRow(1), "packets", 2*left) // a SYN and one more each
	r.Until("COUNTERS_DB has the traffic", func() bool {
		return r.Counters.HGet(t.Context(), "COUNTERS:PRISM_DIP:web:s1", "packets").Val() == fmt.Sprint(2*left)
	})

	r.End(conns)
	r.Await(dipRow(1), "status", "drained")
	r.Await(agentRow, "mct_entries", 0)
	r.Await("FEATURE|prism", "up_status", "true")
	stop()
	if got := r.Field(agentRow, "status") + " " + r.Field("FEATURE|prism", "up_status"); got != "stopped false" {
		t.Errorf("after a stop, status and up_status are %s", got)
	}
}

// churn changes the pool again and again while connections open, and counts those that break.
func churn(t *testing.T, without core.Safeguard) int {
	t.Parallel()
	r := agenttest.NewWith(t, localredis.Options{Split: true})
	r.Options.Without = without
	conns, _ := serve(r)
	var clients sync.WaitGroup
	var enough atomic.Bool
	defer clients.Wait()
	defer enough.Store(true)
	clients.Go(func() {
		for ; !enough.Load(); time.Sleep(time.Millisecond) {
			conns = append(conns, r.Open(5)...)
		}
	})
	for i := range 20 {
		r.Set(fmt.Sprint("PRISM_DIP|web|s", i%4+1), "weight", i%3)
		r.Settle()
	}
	enough.Store(true)
	clients.Wait()
	return r.Broken(conns)
}

func TestChangesBreakNothing(t *testing.T) {
	if n := churn(t, 0); n > 0 {
		t.Errorf("%d connections broke", n)
	}
}

func TestChangesBreakConnectionsWithoutPinning(t *testing.T) {
	if churn(t, core.Pinning) == 0 {
		t.Error("no connection broke")
	}
}

func TestStatusNeverRunsAheadOfTheTarget(t *testing.T) {
	r, _, _ := serving(t)
	for i := range 10 {
		admin := []string{"drain", "up"}[i%2]
		r.Set("PRISM_DIP|web|s1", "admin_status", admin)
		r.Await(dipRow(1), "admin_status", admin)
		r.Await(webRow, "status", "active")
		if n := agenttest.On(r.Open(100), 1); (n > 0) != (admin == "up") {
			t.Fatalf("active with s1 %s, yet it got %d of 100 new connections", admin, n)
		}
	}
}

func TestBadRow(t *testing.T) {
	r, conns, _ := serving(t)
	const errorRow = "PRISM_ERROR_TABLE|PRISM_DIP|web|s2"
	r.Set("PRISM_DIP|web|s2", "weight", "heavy")
	r.AwaitRead()
	if reason := r.Field(errorRow, "reason"); !strings.Contains(reason, "weight") || !strings.Contains(reason, "heavy") {
		t.Errorf("the reason is %q", reason)
	}
	drain(r, 1, conns)
	r.Await(dipRow(2), "bins", 20)
	if n := r.Logged("refused PRISM_DIP|web|s2"); n != 1 {
		t.Errorf("the row was logged %d times", n)
	}
	r.Set("PRISM_DIP|web|s2", "weight", 2)
	r.Await(errorRow, "reason", "")
	r.Await(dipRow(2), "bins", 30)
}

func TestForce(t *testing.T) {
	r, conns, _ := serving(t)
	r.State.HSet(t.Context(), "PRISM_FORCE_TABLE|dip|web|s1", "time", 1)
	r.Config.Del(t.Context(), "PRISM_DIP|web|s1")
	r.Await(dipRow(1), "status", "")
	if got, want := r.Broken(conns), agenttest.On(conns, 1); got != want {
		t.Errorf("%d connections were cut, want s1's %d", got, want)
	}

	r.Set("PRISM_VIP|web", "bins", 30)
	r.Await(webRow, "status", "error")
	r.Await(webRow, "bins", 60)
	r.State.HSet(t.Context(), "PRISM_FORCE_TABLE|vip|web", "time", 1)
	r.Await(webRow, "bins", 30)
	r.Settle()
}

func TestDeletedVIPDrainsAndLeavesNoRow(t *testing.T) {
	r, conns, _ := serving(t)
	r.Config.Del(t.Context(), "PRISM_VIP|web")
	r.Await(webRow, "deleted", true)
	r.Intact(conns)
	r.End(conns)
	r.Until("only the agent's row is left", func() bool { return len(r.State.Keys(t.Context(), "PRISM_*").Val()) == 1 })
}
