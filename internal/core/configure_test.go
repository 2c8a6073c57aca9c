package core

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

func (r *rig) wantNothingInstalled() {
	r.Helper()
	s, err := r.plane.Snapshot()
	r.must(err)
	r.want("entries in the target", len(s.VIPs)+len(s.Returns)+len(s.DIPs)+len(s.Bins)+len(s.Pins), 0)
	r.want("VIPs", len(r.status().VIPs), 0)
	r.wantEmpty()
}

// probe gives the servers their verdicts, in order.
func (r *rig) probe(failed ...bool) {
	r.Helper()
	r.change(func() {
		r.pool.HealthCheck, r.desired.Health = config.HealthTCP, map[Member]Health{}
		for i, f := range failed {
			r.desired.Health[Member{Of: "web", Name: r.pool.DIPs[i].Name}] = Health{Failed: f}
		}
	})
}

func onFirst(r *rig, flows []flow) (n int) {
	for _, f := range flows {
		if f.server.Addr() == r.pool.DIPs[0].Address {
			n++
		}
	}
	return n
}

func TestWhatCutsAndWhatDrains(t *testing.T) {
	drain := func(r *rig) { r.pool.DIPs[0].AdminStatus = config.AdminDrain }
	for name, c := range map[string]struct {
		change func(*rig)
		state  DIPState
	}{
		"drain":    {drain, DIPDraining},
		"weight 0": {func(r *rig) { r.pool.DIPs[0].Weight = 0 }, DIPDraining},
		"down":     {func(r *rig) { r.pool.DIPs[0].AdminStatus = config.AdminDown }, DIPDown},
		"failed":   {func(r *rig) { r.probe(true, false) }, DIPFailed},
		"forced":   {func(r *rig) { drain(r); r.desired.ForceDIPs = map[Member]bool{{Of: "web", Name: "s1"}: true} }, DIPDrained},
		"deadline": {func(r *rig) { drain(r); r.pool.DrainTimeout = time.Second / 4 }, DIPDrained},
		"no next hop": {func(r *rig) {
			r.desired.Routes = map[netip.Addr]Route{r.pool.DIPs[0].Address: {Unreachable: "no route"}}
		}, DIPDraining},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2)
			flows := r.open(100)
			r.change(func() { c.change(r) })
			cut := onFirst(r, flows)
			if c.state == DIPDraining {
				cut = 0
			}
			r.want("state", r.web().DIPs[0].State, c.state)
			r.want("shares", r.shares(), []int{0, 20})
			r.want("broken", r.broken(flows...), cut)
			r.want("entries", r.status().Entries, 100-cut)
		})
	}
}

func TestHealthPolicies(t *testing.T) {
	r := newRig(t, 2, func(r *rig) { r.pool.OnFailure = config.FailureDrain })
	flows := r.open(100)
	r.probe(true, false)
	r.want("shares with s1 failed", r.shares(), []int{0, 20})
	r.probe(true, true)
	r.wantState(VIPActive, "all_failed is open")
	r.want("shares with all failed", r.shares(), []int{10, 10})
	r.change(func() { r.pool.AllFailed = config.AllFailedClosed })
	r.wantState(VIPWaiting, "all_failed is closed")
	r.want("a new connection's server", r.open(1)[0].server, netip.AddrPort{})

	r.addServer()
	r.probe(false, false)
	r.want("shares before s3's first verdict", r.shares(), []int{10, 10, 0})
	r.desired.Health = nil
	r.start()
	r.run(time.Second)
	r.want("shares after a restart", r.shares(), []int{10, 10, 0})
	r.wantAlive(flows...)
}

func TestSlowStart(t *testing.T) {
	r := newRig(t, 1, func(r *rig) { r.pool.SlowStart = 10 * time.Second })
	r.change(r.addServer)
	r.want("at first", r.shares(), []int{18, 2})
	r.run(4 * time.Second)
	r.want("half way", r.shares(), []int{13, 7})
	r.run(6 * time.Second)
	r.want("at the end", r.shares(), []int{10, 10})
}

func TestTheLastServerDrainsWithoutPins(t *testing.T) {
	r := newRig(t, 1)
	flows := r.open(50)
	r.change(func() { r.pool.DIPs[0].AdminStatus = config.AdminDrain })
	r.wantState(VIPWaiting, "turned away")
	r.want("serving", r.web().Serving, false)
	r.want("a new connection's server", r.open(1)[0].server, netip.AddrPort{})
	r.want("pins", r.status().Pins, 0)
	r.wantAlive(flows...)
	r.close(flows...)
	r.run(2 * linger)
	r.want("s1", r.web().DIPs[0].State, DIPDrained)
}

func TestADeletedVIPDrainsAndLeavesNothing(t *testing.T) {
	r := newRig(t, 2)
	flows := r.open(50)
	r.change(func() { r.deleted = true })
	r.start()
	r.run(time.Second)
	r.wantState(VIPWaiting, "deleted, and draining 50 connections")
	r.wantAlive(flows...)
	r.close(flows...)
	r.run(2 * linger)
	r.wantNothingInstalled()
}

func TestRenamesKeepConnections(t *testing.T) {
	r := newRig(t, 2)
	flows := r.open(50)
	r.change(func() { r.vip.Name, r.pool.DIPs[0].Name = "www", "first" })
	r.wantState(VIPActive, "")
	r.want("names", []string{r.web().Config.Name, r.web().DIPs[0].Name}, []string{"www", "first"})
	r.want("pins", r.status().Pins, 0)
	r.wantAlive(flows...)
}

func TestANewAddressIsADrainAndAnAdd(t *testing.T) {
	r := newRig(t, 1)
	flows := r.open(50)
	r.change(func() { r.pool.DIPs[0].Port = 8080 })
	r.want("the old server", r.web().DIPs[1].Name, "s1@10.0.1.2:80")
	r.want("shares", r.shares(), []int{20, 0})
	r.wantAlive(flows...)
	r.close(flows...)
	r.run(2*linger + 2*time.Second)
	r.want("servers in the target", len(pipeline.Collect(r.b.Installed()).DIPs), 1)
}

func TestANewShapeWaitsForConnectionsOrForce(t *testing.T) {
	for name, allow := range map[string]func(*rig, []flow){
		"ended":  func(r *rig, flows []flow) { r.close(flows...) },
		"forced": func(r *rig, _ []flow) { r.desired.ForceVIPs = map[string]bool{"web": true} },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2)
			flows := r.open(50)
			r.change(func() { r.vip.Bins = 30 })
			r.wantState(VIPError, "changing bins from 20 to 30 is refused")
			r.wantAlive(flows...)
			r.change(func() { allow(r, flows) })
			r.run(2 * linger)
			r.wantState(VIPActive, "")
			r.want("shares", r.shares(), []int{15, 15})
		})
	}
}

func TestANATServerServesOneVIPAtATime(t *testing.T) {
	r := newRig(t, 1)
	flows := r.open(5)
	old := r.address()
	r.change(func() { r.vip.Name, r.vip.Address = "api", old.Addr().Next() })
	r.want("why s1 waits", r.web().DIPs[0].Reason,
		"10.0.1.2:80 is still in use by VIP web, and under nat a server's address and port belong to one VIP")

	r.vip.Address = old.Addr()
	r.close(flows...)
	r.run(2 * linger)
	r.wantState(VIPActive, "")
	r.want("VIPs", len(r.status().VIPs), 1)
}

func TestExemptionsFollowTheConfiguration(t *testing.T) {
	r := newRig(t, 1, func(r *rig) { r.global.NATExempt = []netip.Prefix{netip.MustParsePrefix("10.9.0.0/16")} })
	r.change(func() { r.global.NATExempt, r.desired.Local = nil, []netip.Addr{netip.MustParseAddr("10.0.1.1")} })
	s, err := r.plane.Snapshot()
	r.must(err)
	r.want("exemptions", s.Exempts, []pipeline.Exempt{{Prefix: netip.MustParsePrefix("10.0.1.1/32")}})
}

func TestACutDoesNotWaitForRelearning(t *testing.T) {
	for name, cut := range map[string]func(*rig){
		"force": func(r *rig) { r.vip.Bins, r.desired.ForceVIPs = 30, map[string]bool{"web": true} },
		"drain_timeout": func(r *rig) {
			r.change(func() { r.pool.DrainTimeout = time.Second / 2 })
			r.change(func() { r.deleted = true })
			r.run(time.Second)
			r.wantNothingInstalled()
			r.deleted = false
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2, defaultTimeouts)
			r.open(5)
			r.run(time.Second)
			r.loseState()
			r.run(time.Second)
			r.want("incomplete bins", r.web().IncompleteBins, 20)
			r.change(func() { cut(r) })
			r.want("a new connection is served", r.open(1)[0].server.IsValid(), true)
		})
	}
}

func TestADeletedVIPWaitsOneIdleTimeoutForAVanishedClient(t *testing.T) {
	for name, limit := range map[string]int{"by a counter": 0, "by listening": 1} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2, defaultTimeouts, func(r *rig) { r.global.MCTLimit = limit })
			r.open(1)
			r.change(func() { r.deleted = true })
			r.run(r.vip.IdleTimeout - 2*time.Second)
			r.wantState(VIPWaiting, "deleted, and draining 1 connections")
			r.run(2*time.Second + time.Duration(limit)*(listenMargin+time.Second))
			r.wantNothingInstalled()
		})
	}
}

func TestAVIPThatCanNeverHaveItsBinsIsRefused(t *testing.T) {
	r := newRig(t, 1, func(r *rig) { r.target.Capacity.Bins = 100 })
	c := r.config()
	clear(c.VIPs)
	set := func(i, bins int) {
		row := r.vip
		row.Name, row.Port, row.Bins, row.Pool = fmt.Sprint("v", i), uint16(100+i), bins, "none"
		if c.VIPs = maps.Clone(c.VIPs); bins == 0 {
			delete(c.VIPs, row.Name)
		} else {
			c.VIPs[row.Name] = row
		}
	}
	apply := func() {
		r.b.Configure(r.now, Desired{Config: c})
		r.run(time.Second)
	}
	apply()
	for i := range 5 {
		set(i, 20)
	}
	apply()
	set(1, 0)
	set(3, 0)
	apply()
	set(9, 21)
	const refusal = "the target's ecmp table has no room for 21 bins in a row: 40 are free, and at most 20 of them together; " +
		"give the VIP that many, or delete another and add it again"
	r.want("forecast", slices.Collect(r.b.Preview(c))[3], Forecast{VIP: "v9", Refusal: refusal, NoRoom: true})
	apply()
	v := r.status().VIPs[3]
	r.want("status", []any{v.State, v.Reason}, []any{VIPError, refusal})
	set(2, 0)
	r.want("forecast, with a neighbour deleted", slices.Collect(r.b.Preview(c))[2], Forecast{VIP: "v9"})
	apply()
	r.want("it has a place", r.status().VIPs[2].ID != 0, true)
}
