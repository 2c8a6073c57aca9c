package orchagent

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

var (
	near = netip.MustParseAddr("10.0.1.2") // on Ethernet4
	far  = netip.MustParseAddr("10.9.0.5") // behind a router on Ethernet8
)

func quietLog() *logrus.Logger {
	log := logrus.New()
	log.SetOutput(io.Discard)
	return log
}

// background runs a task until the test ends, or until stop is called.
func background(t testing.TB, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var task sync.WaitGroup
	task.Go(func() { run(ctx) })
	stop = func() { cancel(); task.Wait() }
	t.Cleanup(stop)
	return stop
}

func eventually(t testing.TB, want string, got func() string) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); got() != want; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("got %q, want %q", got(), want)
		}
	}
}

// do runs Redis commands, one a line.
func do(t testing.TB, db *sonic.DB, commands string) {
	t.Helper()
	for line := range strings.Lines(strings.TrimSpace(commands)) {
		var args []any
		for word := range strings.FieldsSeq(line) {
			args = append(args, word)
		}
		if err := db.Do(t.Context(), args...).Err(); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
	}
}

const (
	routerRow = "HSET DEVICE_METADATA|localhost mac 02:00:00:00:00:aa"
	nearRows  = `HSET INTF_TABLE:Ethernet4:10.0.1.1/24 scope global
		HSET NEIGH_TABLE:Ethernet4:10.0.1.2 neigh 02:00:00:00:00:01`
	farRows = `HSET ROUTE_TABLE:10.9.0.0/16 nexthop 10.0.2.2 ifname Ethernet8
		HSET NEIGH_TABLE:Ethernet8:10.0.2.2 neigh 02:00:00:00:00:02`
)

type rig struct {
	*Resolver
	t     *testing.T
	redis *localredis.Server
}

// newRig returns a Redis with the rows in its APPL_DB, and a Resolver that does not run yet.
func newRig(t *testing.T, saved map[netip.Addr]core.Route, rows ...string) rig {
	t.Parallel()
	s := redistest.StartWith(t, localredis.Options{Split: true})
	do(t, s.DB(sonic.ConfigDB), routerRow)
	for _, commands := range rows {
		do(t, s.DB(sonic.ApplDB), commands)
	}
	return rig{NewResolver(s.DB(sonic.ApplDB), s.DB(sonic.ConfigDB), s.DB(sonic.StateDB), saved, quietLog()), t, s}
}

func (r rig) start(grace time.Duration, addrs ...netip.Addr) {
	r.set(grace, addrs...)
	background(r.t, r.Run)
}

func (r rig) set(grace time.Duration, addrs ...netip.Addr) {
	r.Set(config.Config{Global: config.Global{FlushGrace: grace}}, addrs)
}

func (r rig) route(addr netip.Addr) string {
	routes, _, ready := r.Routes()
	switch route, found := routes[addr]; {
	case !ready:
		return "not ready"
	case !found:
		return "kernel"
	case route.Unreachable != "":
		return route.Unreachable
	default:
		return fmt.Sprint("port ", route.Hop.Port)
	}
}

func (r rig) await(addr netip.Addr, want string) {
	r.t.Helper()
	eventually(r.t, want, func() string { return r.route(addr) })
}

func (r rig) isLocal(addr string) bool {
	_, local, _ := r.Routes()
	return slices.Contains(local, netip.MustParseAddr(addr))
}

// awaitFlush waits until the Resolver has acted on the loss of every row.
func (r rig) awaitFlush() {
	eventually(r.t, "true", func() string {
		r.mu.Lock()
		defer r.mu.Unlock()
		return fmt.Sprint(r.empty)
	})
}

func TestRoutesFollowTheTables(t *testing.T) {
	r := newRig(t, nil, nearRows, farRows, "SADD ROUTE_TABLE_KEY_SET 10.7.0.0/16", "SET ROUTE_TABLE:10.0.0.0/8 not-a-hash")
	r.start(time.Hour, near)
	<-r.Changed()
	if r.route(near) != "port 4" || !r.isLocal("10.0.1.1") {
		t.Fatalf("got %q; 10.0.1.1 is local: %v", r.route(near), r.isLocal("10.0.1.1"))
	}
	r.set(time.Hour, near, far)
	if got := r.route(far); got == "kernel" {
		t.Error("a server that is not looked up yet was left to the kernel")
	}
	if r.await(far, "port 8"); r.Pending() {
		t.Error("still pending once every server is looked up")
	}
	for _, step := range [][2]string{
		{"HSET ROUTE_TABLE:10.9.0.5 nexthop 10.0.1.2 ifname Ethernet4", "port 4"},
		{"HSET PORT_TABLE:Ethernet4 oper_status down", "Ethernet4 is down"},
		{"DEL ROUTE_TABLE:10.9.0.5", "port 8"},
		{"DEL ROUTE_TABLE:10.9.0.0/16", "no route to 10.9.0.5 through a front-panel port"},
	} {
		do(t, r.appl, step[0])
		r.await(far, step[1])
	}
	if r.appl.SCard(t.Context(), "ROUTE_TABLE_KEY_SET").Val() != 1 {
		t.Error("orchagent's queue was popped")
	}
}

func TestEmptyTablesLeaveRoutingToTheKernel(t *testing.T) {
	r := newRig(t, nil)
	r.start(time.Hour, far)
	r.await(far, "kernel")
	do(t, r.appl, nearRows)
	r.await(far, "no route to 10.9.0.5 through a front-panel port")
}

func TestAMissingNeighbourIsAskedForUntilItAnswers(t *testing.T) {
	r := newRig(t, nil, "HSET INTF_TABLE:Ethernet4:10.0.1.1/24 scope global")
	background(t, func(ctx context.Context) { r.appl.Consume(ctx, func(error) {}, resolveTable) }) // as nbrmgrd
	const key = resolveTable + ":Ethernet4:10.0.1.2"
	request := func() string { return r.appl.HGet(t.Context(), key, "mac").Val() }
	r.start(time.Hour, near)
	eventually(t, "00:00:00:00:00:00", request)
	do(t, r.appl, "DEL "+key)
	eventually(t, "00:00:00:00:00:00", request)
	do(t, r.appl, nearRows)
	r.await(near, "port 4")
	eventually(t, "", request)
}

func TestNextHopsOutlastAFlush(t *testing.T) {
	r := newRig(t, nil, nearRows, farRows)
	r.start(time.Hour, near, far)
	r.await(far, "port 8")
	do(t, r.appl, "FLUSHDB")
	r.awaitFlush()
	if r.route(near) != "port 4" || r.route(far) != "port 8" || !r.isLocal("10.0.1.1") {
		t.Fatalf("after the flush: %q and %q", r.route(near), r.route(far))
	}

	// The default route is back first, and so is the near server, which is then followed again.
	do(t, r.appl, "HSET ROUTE_TABLE:0.0.0.0/0 nexthop 10.0.1.2 ifname Ethernet12\nHSET NEIGH_TABLE:Ethernet12:10.0.1.2 neigh 02:00:00:00:00:03")
	r.await(near, "port 12")
	do(t, r.appl, "HSET PORT_TABLE:Ethernet12 oper_status down")
	r.await(near, "Ethernet12 is down")
	do(t, r.appl, "HSET PORT_TABLE:Ethernet12 oper_status up")
	r.await(near, "port 12")
	if got := r.route(far); got != "port 8" {
		t.Fatalf("the far server took the default route early: %q", got)
	}
	r.set(0, near, far)
	r.await(far, "port 12")
}

func TestNextHopsOutlastARedisRestart(t *testing.T) {
	r := newRig(t, nil, nearRows, farRows)
	r.start(time.Hour, far)
	r.await(far, "port 8")
	if err := r.redis.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.awaitFlush()
	if got := r.route(far); got != "port 8" {
		t.Fatalf("after the restart: %q", got)
	}
	do(t, r.appl, nearRows+"\nHSET ROUTE_TABLE:10.9.0.0/16 nexthop 10.0.1.2 ifname Ethernet4")
	r.await(far, "port 4")
}

func TestSavedRoutesBridgeARestartDuringAFlush(t *testing.T) {
	var saved core.Route
	saved.Hop.Port = 40
	r := newRig(t, map[netip.Addr]core.Route{far: saved})
	r.start(time.Hour, far)
	r.await(far, "port 40")
	r.set(0, far)
	r.await(far, "kernel")
}

func TestALargeRouteTableIsNotRead(t *testing.T) {
	r := newRig(t, nil, nearRows, farRows)
	fill := func() {
		const script = `for i = 0, 19999 do
			redis.call('HSET', 'ROUTE_TABLE:20.' .. math.floor(i/256) .. '.' .. i%256 .. '.0/24', 'ifname', 'Ethernet0') end return 1`
		if err := r.appl.Eval(t.Context(), script, nil).Err(); err != nil {
			t.Fatal(err)
		}
	}
	fill()
	r.start(time.Hour, far)
	r.await(far, "port 8")
	fill()
	do(t, r.appl, "HSET ROUTE_TABLE:10.9.0.0/24 blackhole true")
	r.await(far, "route 10.9.0.0/24 is a blackhole")
	_, stats, _ := strings.Cut(r.appl.Info(t.Context(), "commandstats").Val(), "cmdstat_hgetall:")
	var reads int
	if _, err := fmt.Sscanf(stats, "calls=%d", &reads); err != nil || reads > 1000 {
		t.Errorf("%d rows were read (%v), of 20,000 that matter to no server", reads, err)
	}
}

func TestCheckPlatform(t *testing.T) {
	conf := redistest.Start(t).DB(sonic.ConfigDB)
	for platform, asic := range map[string]bool{"": false, "linux/amd64": false, "x86_64-kvm_x86_64-r0": false,
		"x86_64-mlnx_msn2700-r0": true, "x86_64-arista_7050cx3_32s": true, "x86_64-8101_32fh_o-r0": true, "arm64-nokia_ixs7215_52xb-r0": true} {
		t.Setenv("PLATFORM", platform)
		if err := CheckPlatform(t.Context(), conf); (err != nil) != asic {
			t.Errorf("%q: got %v", platform, err)
		}
	}
	t.Setenv("PLATFORM", "")
	do(t, conf, "HSET DEVICE_METADATA|localhost platform x86_64-mlnx_msn2700-r0")
	if err := CheckPlatform(t.Context(), conf); err == nil || !strings.Contains(err.Error(), "set target") {
		t.Errorf("from CONFIG_DB: got %v", err)
	}
}
