package agent_test

import (
	"net/netip"
	"testing"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/agenttest"
)

func find(t *testing.T, r *agenttest.Rig) *admin.Client {
	t.Helper()
	agent, err := admin.Find(t.Context(), r.State)
	if err != nil {
		t.Fatal(err)
	}
	return agent
}

func TestTraceReadsTheTargetNotTheAgent(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.AddWeb(2)
	r.Set("PRISM_DIP|web|s2", "weight", 0)
	r.Start()
	r.Settle()
	client := netip.MustParseAddrPort("198.51.100.7:41000")
	r.Plane.Write([]pipeline.Update{
		{Op: pipeline.Insert, Entry: pipeline.DIP{ID: 99, VIP: 1, Addr: netip.MustParseAddrPort("10.9.9.9:80")}},
		{Op: pipeline.Insert, Entry: pipeline.Pin{Sig: pipeline.Sign(1, client), DIP: 99}},
	})
	if got, err := find(t, r).Trace(t.Context(), "web", client); err != nil || !got.Pinned || got.BinDIP != "s1" || got.Server != "10.9.9.9:80" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestPreviewComesTrue(t *testing.T) {
	r, conns, _ := serving(t)
	cheapest, err := find(t, r).Cheapest(t.Context(), "web", 1)
	if err != nil || len(cheapest) != 1 {
		t.Fatal(cheapest, err)
	}
	rows, err := r.Config.ReadTables(t.Context(), schema.ConfigTables()...)
	if err != nil {
		t.Fatal(err)
	}
	rows["PRISM_DIP|web|"+cheapest[0]]["admin_status"] = "drain"
	p, err := find(t, r).Preview(t.Context(), rows)
	if err != nil || !p.Fits || p.Bins != 15 || p.Pins > len(conns)/4 {
		t.Fatalf("got %+v, %v", p, err)
	}
	drain(r, int(cheapest[0][1]-'0'), conns)
	r.Await(agentRow, "mct_entries", p.Pins)
}

func TestListingOfManyPagesDoesNotHoldUpLearning(t *testing.T) {
	r, conns, _ := serving(t)
	conns = append(conns, r.Open(20_000)...)
	r.Await(sctRow, "active", len(conns))
	seen := map[string]bool{}
	err := find(t, r).Connections(t.Context(), admin.Filter{}, func(page []admin.Connection) error {
		if len(seen) == 0 { // the reader stalls, and the socket fills
			r.Open(10)
			r.Await(sctRow, "active", len(conns)+10)
		}
		for _, c := range page {
			seen[c.Client] = true
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range conns {
		if !seen[c.Client.String()] {
			t.Fatalf("%v is not listed", c.Client)
		}
	}
}
