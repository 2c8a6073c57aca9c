package agent_test

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/agenttest"
)

func TestFailedServerIsTakenOut(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	var listeners []net.Listener
	for _, name := range []string{"s1", "s2"} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = l.Close() }()
		listeners = append(listeners, l)
		r.Set("PRISM_DIP|web|"+name, "address", "127.0.0.1", "port", l.Addr().(*net.TCPAddr).Port)
	}
	r.Set("PRISM_POOL|web", "health_check", "tcp", "health_interval_ms", 100)
	r.AddWeb(0)
	r.Start()
	r.Await(dipRow(1), "bins", 30)
	_ = listeners[0].Close()
	r.Await(dipRow(1), "status", "failed")
	r.Await(dipRow(2), "bins", 60)
	r.AwaitLog("server s1 of VIP web: failed")
}

// connect tells the switch, as SONiC's daemons would, that sN is on EthernetN.
func connect(t *testing.T, r *agenttest.Rig, n, mac string) {
	ctx, port := t.Context(), "Ethernet"+n
	r.Set("DEVICE_METADATA|localhost", "mac", "02:00:00:00:00:01")
	r.Appl.HSet(ctx, "INTF_TABLE:"+port, "NULL", "NULL")
	r.Appl.HSet(ctx, "INTF_TABLE:"+port+":10.0."+n+".1/24", "family", "IPv4")
	r.Appl.HSet(ctx, "ROUTE_TABLE:10.0."+n+".0/24", "nexthop", "0.0.0.0", "ifname", port)
	r.Appl.HSet(ctx, "NEIGH_TABLE:"+port+":10.0."+n+".2", "neigh", mac, "family", "IPv4")
}

func TestNextHops(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	awaitMAC := func(last byte) {
		t.Helper()
		r.Until("s1 has its next hop", func() bool {
			return slices.ContainsFunc(tables(t, r).DIPs, func(d pipeline.DIP) bool { return d.Hop.Port == 1 && d.Hop.DstMAC[5] == last })
		})
	}
	connect(t, r, "1", "02:00:00:00:01:02")
	connect(t, r, "2", "02:00:00:00:02:02")
	r.AddWeb(3)
	stop := r.Start()
	r.Settle()
	awaitMAC(2)
	if reason := r.Field(dipRow(3), "reason"); r.Field(dipRow(3), "bins") != "0" || !strings.Contains(reason, "unreachable") {
		t.Errorf("a server with no route has bins, or the reason %q", reason)
	}
	if !slices.Contains(tables(t, r).Exempts, pipeline.Exempt{Prefix: netip.MustParsePrefix("10.0.1.1/32")}) {
		t.Error("replies to the switch's own address are not exempt from NAT")
	}
	conns := r.Open(100)

	// A server that is deleted follows its next hop for as long as it drains, also after a restart.
	r.Config.Del(t.Context(), "PRISM_DIP|web|s1")
	r.Settle()
	connect(t, r, "1", "02:00:00:00:01:03")
	awaitMAC(3)
	stop()
	r.Start()
	r.Settle()
	connect(t, r, "1", "02:00:00:00:01:04")
	awaitMAC(4)
	r.Intact(conns)
}

func TestAdvertisement(t *testing.T) {
	r, _, stop := serving(t)
	advertised := func() bool { return len(r.Appl.Keys(t.Context(), "STATIC_ROUTE:*10.200.0.1/32").Val()) == 1 }
	r.Set("PRISM_VIP|web", "advertise", "true")
	r.Until("the VIP is advertised", advertised)
	stop()
	r.Start()
	r.Settle()
	if !advertised() {
		t.Error("a restart withdrew the route")
	}
	r.Config.Del(t.Context(), "PRISM_VIP|web")
	r.Await(webRow, "deleted", true)
	if advertised() {
		t.Error("the VIP went before its route")
	}
}
