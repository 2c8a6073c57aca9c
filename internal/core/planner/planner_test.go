package planner

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// idleHost has no pins, and moves no bin. The core's tests have the planner with the other parts.
type idleHost struct {
	*Planner
	bins  [4]binstate.Bin
	usage Usage
}

func (h *idleHost) Bin(id pipeline.BinID) *binstate.Bin { return &h.bins[id] }
func (h *idleHost) ClearBin(id pipeline.BinID)          { h.bins[id] = binstate.Bin{} }
func (h *idleHost) Intent(pipeline.BinID) Intent        { return Intent{} }
func (h *idleHost) Usage(*VIP) Usage                    { return h.usage }
func (h *idleHost) Pins(pipeline.DIPID) int             { return 0 }
func (h *idleHost) Load(*VIP, pipeline.BinID) Load      { return Load{} }
func (h *idleHost) Placed(*VIP)                         {}
func (h *idleHost) Freed(*VIP)                          {}
func (h *idleHost) Reconfigured(*VIP)                   {}
func (h *idleHost) Replanned(*VIP)                      {}
func (h *idleHost) Cut(pipeline.DIPID)                  {}

func newHost() *idleHost {
	h := &idleHost{}
	h.Planner = New(h, nil, 0)
	h.Advance(time.Hour)
	h.Adopt(pipeline.Snapshot{Capacity: pipeline.Capacity{VIPs: 4, DIPs: 8, Bins: len(h.bins)}}, false)
	return h
}

// pool is a VIP of four bins, with a server of each status.
func pool(statuses ...config.AdminStatus) Desired {
	p := config.Pool{Name: "web"}
	for i, status := range statuses {
		p.DIPs = append(p.DIPs, config.DIP{Name: fmt.Sprint("s", i), Address: netip.AddrFrom4([4]byte{10, 0, 0, byte(i + 1)}), Weight: 1, AdminStatus: status})
	}
	vip := config.VIP{Name: "web", Pool: "web", Address: netip.MustParseAddr("10.200.0.1"), Port: 80, Mode: config.ModeNAT, Bins: 4}
	return Desired{Config: config.Config{VIPs: map[string]config.VIP{"web": vip}, Pools: map[string]config.Pool{"web": p}}}
}

// wantWrites converges, and checks the kinds of write in each job.
func (h *idleHost) wantWrites(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for {
		var j job.Job
		if h.Converge(&j, 100); j.Empty() {
			break
		}
		var kinds []string
		for _, u := range j.Writes {
			kinds = append(kinds, fmt.Sprintf("%c%T", " +~-"[u.Op], u.Entry))
			h.Written(u, nil)
		}
		slices.Sort(kinds)
		got = append(got, fmt.Sprint(slices.Compact(kinds)))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the jobs are %q, want %q", got, want)
	}
}

func (h *idleHost) wantPhase(t *testing.T, want Phase) {
	t.Helper()
	if got := h.Phase(h.VIPs()[0]); got != want {
		t.Fatalf("the phase is %d, want %d", got, want)
	}
}

func TestAVIPsPhasesAndTheOrderOfItsWrites(t *testing.T) {
	h := newHost()
	h.usage.Preparing = true
	h.Configure(pool(config.AdminUp))
	h.wantPhase(t, Pending)
	h.wantWrites(t, "[+pipeline.DIP +pipeline.Return ~pipeline.SYNLimit]", "[+pipeline.Bin]")
	h.wantPhase(t, Installing)
	h.usage = Usage{Untracked: 4}
	h.Poll()
	h.wantWrites(t, "[+pipeline.VIP]")
	h.wantPhase(t, Serving)

	h.Configure(Desired{})
	h.wantWrites(t, "[~pipeline.VIP]")
	h.wantPhase(t, Draining)
	h.Configure(Desired{ForceVIPs: map[string]bool{"web": true}})
	h.wantPhase(t, Forced)
	h.wantWrites(t, "[~pipeline.Bin]", "[-pipeline.VIP]", "[-pipeline.Bin -pipeline.DIP -pipeline.Return]")
	if len(h.VIPs()) != 0 {
		t.Fatal("the VIP is still there")
	}
}

func TestOnlyACutServersBinsChangeWithoutAMove(t *testing.T) {
	h := newHost()
	h.Configure(pool(config.AdminUp, config.AdminUp))
	h.wantWrites(t, "[+pipeline.DIP +pipeline.Return ~pipeline.SYNLimit]", "[+pipeline.Bin]", "[+pipeline.VIP]")
	h.Configure(pool(config.AdminDrain, config.AdminUp))
	h.wantWrites(t)
	if v := h.VIPs()[0]; len(h.Todo(v)) != 2 || !h.MustMove(v, h.Todo(v)[0]) {
		t.Fatalf("the bins to move are %v", h.Todo(v))
	}
	h.Configure(pool(config.AdminDown, config.AdminUp))
	h.wantWrites(t, "[~pipeline.Bin]")
}

func TestWhatIsSavedComesBack(t *testing.T) {
	h, d := newHost(), pool(config.AdminUp, config.AdminDrain)
	vip := d.Config.VIPs["web"]
	vip.RelearnTimeout = time.Minute
	d.Config.VIPs["web"] = vip
	h.Configure(d)
	h.Converge(&job.Job{}, 100)
	var saved Saved
	text, err := json.Marshal(h.Save())
	if err == nil {
		err = json.Unmarshal(text, &saved)
	}
	if v := New(h, &saved, 0).VIPs()[0]; err != nil || v.Config != vip || v.Servers[1].row.AdminStatus != config.AdminDrain {
		t.Fatalf("%+v, %v", v, err)
	}
}
