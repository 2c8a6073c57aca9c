package orchagent

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

var testVIPs = map[string]config.VIP{
	"web":   {Name: "web", Address: netip.MustParseAddr("10.200.0.1"), Advertise: true},
	"tls":   {Name: "tls", Address: netip.MustParseAddr("10.200.0.1"), Advertise: true},
	"six":   {Name: "six", Address: netip.MustParseAddr("fc00::1"), Advertise: true},
	"quiet": {Name: "quiet", Address: netip.MustParseAddr("10.200.0.2")},
}

func serving(names ...string) []core.VIPStatus {
	var vips []core.VIPStatus
	for name, vip := range testVIPs {
		vips = append(vips, core.VIPStatus{Config: vip, Serving: slices.Contains(names, name)})
	}
	return vips
}

func configured(t *testing.T, db *sonic.DB, vips map[string]config.VIP) *Advertiser {
	a := NewAdvertiser(db, quietLog())
	if err := a.Configure(t.Context(), config.Config{VIPs: vips}); err != nil {
		t.Fatal(err)
	}
	return a
}

func staticRoutes(t *testing.T, db *sonic.DB) string {
	keys := db.Keys(t.Context(), "STATIC_ROUTE:*").Val()
	slices.Sort(keys)
	return strings.ReplaceAll(strings.Join(keys, " "), "STATIC_ROUTE:", "")
}

// step gives the Advertiser a status, unless it is nil, at a time of the test's choosing.
func step(t *testing.T, a *Advertiser, at time.Duration, vips []core.VIPStatus, want string) {
	t.Helper()
	now := time.Unix(1e9, 0).Add(at)
	if vips != nil {
		a.set(vips, now)
	}
	if err := a.sync(t.Context(), now); err != nil {
		t.Fatal(err)
	}
	if got := staticRoutes(t, a.leases.db); got != want {
		t.Fatalf("at %v: got %q, want %q", at, got, want)
	}
}

// sweep does what bgpcfgd does every three minutes.
func sweep(t *testing.T, db *sonic.DB) {
	for _, key := range db.Keys(t.Context(), "STATIC_ROUTE:*").Val() {
		switch row := db.HGetAll(t.Context(), key).Val(); {
		case row["expiry"] == "false":
		case row["refresh"] == "true":
			do(t, db, "HSET "+key+" refresh false")
		default:
			do(t, db, "DEL "+key)
		}
	}
}

func TestAVIPIsAdvertisedWhileItIsServed(t *testing.T) {
	a := configured(t, redistest.Start(t).DB(sonic.ApplDB), testVIPs)
	step(t, a, 0, serving(), "")
	step(t, a, time.Second, serving("web", "six", "quiet"), "10.200.0.1/32 fc00::1/128")
	step(t, a, 2*time.Second, serving("tls"), "10.200.0.1/32 fc00::1/128") // a blip is borne
	step(t, a, time.Second+holdDown, serving("tls"), "10.200.0.1/32")
	step(t, a, 20*time.Second, nil, "10.200.0.1/32")
	step(t, a, time.Second+holdDown+silenceLimit, nil, "") // the target is out of reach
	step(t, a, time.Minute, serving("six"), "fc00::1/128")
}

func TestConfigureWithdrawsADeletedVIPBeforeItReturns(t *testing.T) {
	db := redistest.Start(t).DB(sonic.ApplDB)
	a := configured(t, db, testVIPs)
	a.Set(serving("web", "six"))
	if err := a.sync(t.Context(), time.Now()); err != nil {
		t.Fatal(err)
	}
	err := a.Configure(t.Context(), config.Config{VIPs: map[string]config.VIP{"six": testVIPs["six"]}})
	if got := staticRoutes(t, db); err != nil || got != "fc00::1/128" {
		t.Fatalf("got %q, %v", got, err)
	}
	configured(t, db, nil)
	if got := staticRoutes(t, db); got != "" {
		t.Fatalf("a new Advertiser with no VIPs left %q", got)
	}
}

func TestARestartDoesNotFlapTheRoute(t *testing.T) {
	db := redistest.Start(t).DB(sonic.ApplDB)
	const both = "10.200.0.1/32 fc00::1/128"
	step(t, configured(t, db, testVIPs), 0, serving("web", "six"), both)
	a := configured(t, db, testVIPs)
	step(t, a, 0, nil, both)
	step(t, a, time.Minute, serving(), both) // no probe has answered yet
	step(t, a, time.Minute+startHoldDown-1, serving("web"), both)
	step(t, a, time.Minute+startHoldDown, serving("web"), "10.200.0.1/32")
}

func TestRoutesReturnAfterAFlushAndLapseWithoutPrism(t *testing.T) {
	t.Parallel()
	db := redistest.Start(t).DB(sonic.ApplDB)
	a := configured(t, db, testVIPs)
	stop := background(t, a.Run)
	a.Set(serving("web"))
	row := func() string {
		fields := db.HGetAll(t.Context(), "STATIC_ROUTE:10.200.0.1/32").Val()
		return fields["blackhole"] + " " + fields["refresh"]
	}
	eventually(t, "true true", row)
	do(t, db, "FLUSHDB")
	eventually(t, "true true", row)
	sweep(t, db)
	eventually(t, "true true", row)

	stop()
	for _, want := range []string{"10.200.0.1/32", ""} {
		if sweep(t, db); staticRoutes(t, db) != want {
			t.Fatalf("with Prism gone, a sweep left %q, want %q", staticRoutes(t, db), want)
		}
	}
}

func TestOtherWritersRoutesAreLeftAlone(t *testing.T) {
	db := redistest.Start(t).DB(sonic.ApplDB)
	do(t, db, "HSET STATIC_ROUTE:10.200.0.1/32 nexthop 10.0.0.9\nSET STATIC_ROUTE:10.200.0.9/32 not-a-hash")
	a := configured(t, db, testVIPs)
	step(t, a, 0, serving("web"), "10.200.0.1/32 10.200.0.9/32")
	step(t, a, time.Minute, serving(), "10.200.0.1/32 10.200.0.9/32")
	if row := db.HGetAll(t.Context(), "STATIC_ROUTE:10.200.0.1/32").Val(); len(row) != 1 {
		t.Errorf("the row became %v", row)
	}
}
