package e2e

import (
	"maps"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/lab"
)

// fullLoad is a tenth above the rate that the tests require of it.
var fullLoad = lab.Load{Long: 1000, Rate: 2200, Lifetime: 50 * time.Millisecond}

// changePool is the pool-change test: n changes in a row by redis-cli, each of
// them complete before the next. It stops at the first broken connection.
func (r *rig) changePool(n int, load lab.Load) *lab.Traffic {
	r.t.Helper()
	traffic := r.run(load)
	for _, c := range r.Changes(r.family, n, 1) {
		// Prism is done within milliseconds, and every change should have new connections to move.
		enough := traffic.Report().Short + load.Rate/5
		r.eventually("more connections", func() bool { return traffic.Report().Short >= enough })
		if r.change(c); traffic.Report().Broken > 0 {
			break
		}
	}
	return traffic
}

func TestFiftyPoolChanges(t *testing.T) {
	r := start(t, setup{cost: heavy})
	report := r.flawless(r.changePool(50, fullLoad))
	if report.Rate() < 2000 {
		t.Errorf("the load was only %.0f connections a second", report.Rate())
	}
	s := r.status()
	if t.Logf("%d SYNs were held, and %d events lost", s.Agent.HeldSYNs, s.Agent.LostEvents); s.Agent.HeldSYNs == 0 {
		t.Error("no SYN met a hold or a pin, so the hard part was not tested")
	}
}

func TestFiftyPoolChangesBreakWithoutPinning(t *testing.T) {
	r := start(t, setup{cost: heavy, without: core.Pinning})
	r.broken(r.changePool(50, fullLoad))
}

func TestPoolChangesInEachMode(t *testing.T) {
	t.Parallel()
	direct := lab.Options{DirectReturn: true}
	for name, s := range map[string]setup{
		"nat":                 {mode: "nat"},
		"nat without routes":  {mode: "nat", noRoutes: true},
		"nexthop":             {mode: "nexthop"},
		"nexthop with direct": {mode: "nexthop", network: direct},
		"vxlan":               {mode: "vxlan"},
		"vxlan with direct":   {mode: "vxlan", network: direct},
	} {
		t.Run(name, func(t *testing.T) {
			s.cost = longOr(heavy, busy)
			inEachFamily(t, s, func(_ *testing.T, r *rig) {
				load := lab.Load{Long: 200, Rate: 400, Lifetime: 50 * time.Millisecond}
				r.flawless(r.changePool(longOr(50, 10), longOr(fullLoad, load)))
			})
		})
	}
}

// BMv2 forwards a few thousand packets a second, so its load is lighter.
func TestPoolChangesOnBMv2(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"nat", "nexthop", "vxlan"} {
		t.Run(mode, func(t *testing.T) {
			s := setup{cost: longOr(heavy, busy), network: lab.Options{BMv2: true}, mode: mode, vip: []string{"bins", "100"}}
			inEachFamily(t, s, func(_ *testing.T, r *rig) {
				r.flawless(r.changePool(longOr(50, 8), lab.Load{Long: 50, Silent: 50, Rate: longOr(100, 30), Lifetime: 200 * time.Millisecond}))
			})
		})
	}
}

// Random selection shows the share itself. By default Prism moves the emptiest bins, and pins fewer.
func TestFifthServerPinsAFifth(t *testing.T) {
	t.Parallel()
	const connections = 2000
	for selection, least := range map[string]int{"random": connections * 16 / 100, "auto": 1} {
		t.Run(selection, func(t *testing.T) {
			r := start(t, setup{vip: []string{"bins", "100", "bin_selection", selection}, global: shortLinger})
			traffic := r.run(lab.Load{Silent: connections})
			r.await("every connection to be known", func(s lab.Status) bool { return s.Agent.SCTEntries == connections })
			r.add(r.Servers[4])
			s := r.awaitPool(lab.Equal(r.Servers))
			t.Logf("%d of %d connections are pinned", s.Agent.MCTEntries, connections)
			if s.Update.BinsMoved != 20 || s.Agent.MCTEntries < least || s.Agent.MCTEntries > connections*24/100 {
				t.Errorf("%d bins moved, with %d pins", s.Update.BinsMoved, s.Agent.MCTEntries)
			}
			r.flawless(traffic)
			stopped := time.Now()
			r.awaitClosed()
			t.Logf("both tables were empty %.1f s after the traffic stopped", time.Since(stopped).Seconds())
		})
	}
}

func TestTwoConsistentSwitches(t *testing.T) {
	r := newRig(t, setup{network: lab.Options{Switches: 2}, vip: []string{"bin_selection", "consistent"}})
	pool := lab.Weights{"s1": 1, "s2": 3, "s3": 1, "s4": 1, "s5": 1}
	s2, s5 := r.Servers[1], r.Servers[4]
	histories := [][]func(){
		{func() { r.add(s5) }, func() { r.set(s2.Key(web), "weight", "3") }},
		{
			func() { r.set(s2.Key(web), "weight", "7") },
			func() { r.drain("s1") },
			func() { r.add(s5) },
			func() { r.set(r.Servers[0].Key(web), "admin_status", "up") },
			func() { r.set(s2.Key(web), "weight", "3") },
		},
	}
	var tables []map[int]string
	for i, history := range histories {
		r.Switch = r.Switches[i]
		r.deploy()
		for _, step := range history {
			r.await("the pool to settle", lab.Status.Settled)
			step()
		}
		r.awaitPool(pool)
		bins, err := r.admin().Bins(t.Context(), web)
		must(t, err)
		tables = append(tables, map[int]string{})
		for _, b := range bins {
			tables[i][b.Bin] = b.DIP
		}
	}
	if len(tables[0]) != 1000 || !maps.Equal(tables[0], tables[1]) {
		t.Errorf("the switches' bins differ:\n%v\n%v", tables[0], tables[1])
	}

	var conns []*lab.Conn
	for i := range 3 {
		must(t, r.Use(r.Switches[i%2]))
		conns = append(conns, r.connectMany(100)...)
		r.checkAll(conns)
	}
	r.await("the second switch to have carried traffic", func(s lab.Status) bool { return s.SCT.Connections >= 100 })
}
