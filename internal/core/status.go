package core

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/core/mover"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Status reports on every VIP and server.
func (b *Balancer) Status(now time.Duration) Status {
	b.advance(now)
	s := Status{
		Entries: b.table.Total(), MaxEntries: b.maxEntries, Tests: len(b.pins.With(pins.Count)),
		PinCapacity: b.pinCapacity(), Totals: b.totals, WriteError: b.writeError,
	}
	s.Pins = b.pins.Occupied() - s.Tests
	if b.connected && !b.features.Divert {
		s.Unavailable = append(s.Unavailable, "divert")
	}
	if b.connected && !b.features.Lease {
		s.Unavailable = append(s.Unavailable, "lease")
	}
	drains := drainReport{Balancer: b, budget: maxExamined}
	for _, v := range b.plan.VIPs() {
		if b.plan.Reported(v) {
			s.VIPs = append(s.VIPs, b.vipStatus(v, &drains))
		}
	}
	slices.SortFunc(s.VIPs, func(a, b VIPStatus) int { return cmp.Compare(a.Config.Name, b.Config.Name) })
	return s
}

// serverLoad is what a VIP's bins say of one of its servers.
type serverLoad struct {
	unpinned    int // connections in its bins
	divertedIn  int // bins
	divertedOut int
	untracked   int
	relearnLeft time.Duration
}

func (b *Balancer) vipStatus(v *planner.VIP, drains *drainReport) VIPStatus {
	s := &service{vip: v}
	if b.plan.Phase(v) != planner.Pending {
		s = b.services[v.ID]
	}
	out := VIPStatus{
		Config: v.Config, ID: v.ID, Deleted: v.Deleted(), Serving: v.TakesSYNs(),
		Connections: s.connections(), States: s.states, IncompleteBins: s.untracked,
		MeanLifetime: v.MeanLifetime, LongLived: v.MeanLifetime >= planner.LongLived, DIPs: make([]DIPStatus, len(v.Servers)),
	}
	out.Config.Name, out.States[0] = v.Label, 0

	loads, diverted := b.serverLoads(s), 0
	for i, d := range v.Servers {
		load := loads[d.ID]
		out.DIPs[i] = b.serverStatus(s, d, load, drains)
		diverted, out.RelearnLeft = diverted+load.divertedOut, max(out.RelearnLeft, load.relearnLeft)
	}
	out.RelearnLeft = max(out.RelearnLeft, loads[0].relearnLeft)
	slices.SortFunc(out.DIPs, func(a, b DIPStatus) int { return cmp.Compare(a.Name, b.Name) })

	out.Update = b.plan.Progress(v, diverted)
	if !b.connected {
		out.State, out.Reason = VIPWaiting, "the target is not connected"
		return out
	}
	out.State, out.Reason = b.plan.State(v, diverted, b.explainWait(s, out.RelearnLeft))
	if stuck := b.plan.HasGarbage() || b.features.Lease && !b.lease.held; stuck && b.now-b.writeErrorAt < 2*job.MaxBackoff {
		out.State, out.Reason = VIPError, "the target refused a write: "+b.writeError
	}
	if out.State == VIPActive && out.Reason == "" && diverted > 0 {
		out.Reason = fmt.Sprintf("new connections follow the pool; %s diverted until %s", count(diverted, "bin is", "bins are"), b.relearned(out.RelearnLeft))
	}
	return out
}

// serverLoads goes through a VIP's bins, if any has something to say.
func (b *Balancer) serverLoads(s *service) map[pipeline.DIPID]serverLoad {
	if s.count == 0 || s.connections()+s.untracked+s.vip.Left() == 0 {
		return nil
	}
	loads := make(map[pipeline.DIPID]serverLoad, len(s.vip.Servers))
	if len(b.perServer) < len(b.replied) {
		b.perServer = make([]int32, len(b.replied))
	}
	for bin := s.base; bin < s.vip.End(); bin++ {
		n := b.bin(bin)
		if b.perServer[n.Owner] += int32(b.unpinned(bin)); !n.Is(binstate.Untracked | binstate.Held) {
			continue
		}
		load := loads[n.Owner]
		if n.Is(binstate.Untracked) {
			load.untracked, load.relearnLeft = load.untracked+1, max(load.relearnLeft, b.relearnLeft(s, bin))
		}
		if to := s.vip.Want(bin); b.mover.Diverted(bin) && to != n.Owner {
			target := loads[to]
			target.divertedIn++
			load.divertedOut++
			loads[to] = target
		}
		loads[n.Owner] = load
	}
	for _, d := range s.vip.Servers {
		if d.ID != 0 {
			load := loads[d.ID]
			load.unpinned, b.perServer[d.ID] = int(b.perServer[d.ID]), 0
			loads[d.ID] = load
		}
	}
	return loads
}

func (b *Balancer) serverStatus(s *service, d *planner.Server, load serverLoad, drains *drainReport) DIPStatus {
	row, listed := d.Row()
	out := DIPStatus{Name: d.Label, ID: d.ID, Addr: d.Addr, Weight: int(row.Weight), Deleted: !listed}
	out.State, out.Reason = b.plan.ServerState(d)
	if b.plan.Server(d.ID) != d {
		return out
	}
	out.Bins, out.Pinned = d.Bins+load.divertedIn-load.divertedOut, len(b.pins.With(pins.Action(d.ID)))
	out.Connections, out.Unanswered = out.Pinned+load.unpinned, b.unanswered[d.ID] > b.replied[d.ID]
	if d.Weight == 0 && !d.Cut && d.Bins+out.Pinned > 0 {
		var why string
		why, out.DrainLeft = drains.explain(s, d, load)
		out.Reason = joinReasons(out.Reason, why)
	}
	return out
}

// explainWait says why a VIP's bins neither move nor are diverted.
func (b *Balancer) explainWait(s *service, relearnLeft time.Duration) (why string) {
	w, capacity := s.waiting, b.pinCapacity()
	if w.crowded > 0 {
		why = fmt.Sprintf("%s for room in the MCT: the smallest needs %d entries, and %d of %d are free",
			count(w.crowded, "bin waits", "bins wait"), w.leastNeed, b.pins.Room(b.now), capacity)
	}
	if w.untracked == 0 {
		return why
	}
	why = joinReasons(why, fmt.Sprintf("%s until %s", count(w.untracked, "incomplete bin waits", "incomplete bins wait"), b.relearned(relearnLeft)))
	switch {
	case !b.features.Divert:
		why += "; the target's program is too old to divert their new connections"
	case w.shortage == mover.PinBudget:
		why += fmt.Sprintf("; the MCT has too little room to divert their new connections, with %d of %d entries free", b.pins.Room(b.now), capacity)
	case w.shortage == mover.SYNBudget:
		why += fmt.Sprintf("; their new connections come faster than they can be diverted (%d a second at most)", mover.MaxDivertRate)
	case w.shortage == mover.Stalled:
		why += "; the agent or the target is too slow just now to divert their new connections"
	}
	return why
}

func (b *Balancer) relearned(left time.Duration) string {
	text := fmt.Sprintf("relearned, in about %s", roughly(left))
	if b.listen.Throttled() {
		text += fmt.Sprintf(" (%s a turn, because reports are at their limit)", count(b.listen.Waiting(), "bin awaits", "bins await"))
	}
	if b.tableFull() {
		text += fmt.Sprintf(" (the connection table is full, at %d; raise max_connections)", b.maxEntries)
	}
	return text
}

func joinReasons(reasons ...string) string {
	return strings.Join(slices.DeleteFunc(reasons, func(r string) bool { return r == "" }), "; ")
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// roughly writes a time in seconds, or from two minutes on in minutes.
func roughly(d time.Duration) string {
	if d < 2*time.Minute {
		return fmt.Sprintf("%ds", max((d+time.Second-1)/time.Second, 1))
	}
	return strings.TrimSuffix(d.Round(time.Minute).String(), "0s")
}
