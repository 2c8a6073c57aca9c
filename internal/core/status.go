package core

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/prism-lb/prism/pkg/config"
)

// Status reports on every VIP and server.
func (b *Balancer) Status(now time.Duration) Status {
	b.advance(now)
	s := Status{
		Entries: b.table.Total(), MaxEntries: b.global.MaxConnections,
		PinCapacity: b.mctLimit(), Totals: b.totals, WriteError: b.writeError,
	}
	for _, v := range b.vips {
		// A VIP that has made way for its new shape is reported by that.
		if !v.dismantling || !v.listed && v.label == v.config.Name || b.rebind {
			s.VIPs = append(s.VIPs, b.vipStatus(v))
		}
	}
	s.Pins, s.Tests = len(b.inForce), b.occupied-len(b.inForce)
	slices.SortFunc(s.VIPs, func(a, b VIPStatus) int { return cmp.Compare(a.Config.Name, b.Config.Name) })
	return s
}

func (b *Balancer) vipStatus(v *vip) VIPStatus {
	s := VIPStatus{
		Config: v.config, ID: v.id, Deleted: !v.listed,
		Connections: v.entries(), States: v.states, IncompleteBins: v.incomplete, RelearnLeft: b.longestRelearn(v),
		MeanLifetime: v.lifetimes.mean, LongLived: v.longLived(), Update: v.update,
		DIPs: make([]DIPStatus, len(v.dips)),
	}
	s.Config.Name = v.label
	if s.Update.BinsLeft = v.left; v.left > 0 {
		s.Update.Duration = b.now - v.begun
	}
	for i, d := range v.dips {
		s.DIPs[i] = b.dipStatus(d)
		s.Serving = s.Serving || d.weight > 0
	}
	s.Serving = s.Serving && v.listed && v.live() && !v.entry.Closed
	slices.SortFunc(s.DIPs, func(a, b DIPStatus) int { return cmp.Compare(a.Name, b.Name) })
	s.State, s.Reason = b.vipState(v, s.RelearnLeft)
	return s
}

// longestRelearn looks at a sample of a large VIP's bins.
func (b *Balancer) longestRelearn(v *vip) (longest time.Duration) {
	const sample = 64
	for bin, seen := v.base, 0; bin < v.end() && seen < min(v.incomplete, sample); bin++ {
		if b.note(bin).is(binIncomplete) {
			seen++
			longest = max(longest, b.relearnLeft(v, bin))
		}
	}
	return longest
}

func (b *Balancer) vipState(v *vip, relearnLeft time.Duration) (VIPState, string) {
	busy := v.pending || v.left > 0 || !v.live()
	switch {
	case !b.connected:
		return VIPWaiting, "the target is not connected"
	case v.reshape != nil && !v.leaving():
		return VIPError, refusal(v, *v.reshape)
	case busy && b.isFaulty(v):
		return VIPError, "the target refused a write: " + v.fault
	case v.id == 0 && v.blocked != "":
		return VIPWaiting, v.blocked
	case v.pending:
		return VIPUpdating, ""
	case v.left > 0 && v.wait != obstacles{}:
		return VIPWaiting, b.explainWait(v, relearnLeft)
	case !v.listed && v.entries() > 0:
		return VIPWaiting, fmt.Sprintf("deleted, and draining %d connections", v.entries())
	case v.leaving(), busy && !v.closed:
		return VIPUpdating, ""
	}
	if i := slices.IndexFunc(v.dips, func(d *dip) bool { return d.blocked != "" }); i >= 0 {
		return VIPWaiting, fmt.Sprintf("server %s: %s", v.dips[i].label, v.dips[i].blocked)
	}
	allFailed := v.policy.Checked && !slices.ContainsFunc(v.dips, func(d *dip) bool { return d.offered() && d.verdict != failed }) &&
		slices.ContainsFunc(v.dips, (*dip).offered)
	switch {
	case allFailed && v.closed:
		return VIPWaiting, "every server fails its health check and all_failed is closed: new connections are turned away"
	case allFailed:
		return VIPActive, "every server fails its health check and all_failed is open: the checks are ignored"
	case v.closed:
		return VIPWaiting, fmt.Sprintf("no server of pool %s takes new connections, so they are turned away", v.config.Pool)
	}
	return VIPActive, ""
}

// refusal says why a VIP cannot take another shape.
func refusal(v *vip, row config.VIP) string {
	var changes []string
	note := func(field string, from, to any) {
		if from != to {
			changes = append(changes, fmt.Sprintf("%s from %v to %v", field, from, to))
		}
	}
	note("address", v.config.Address, row.Address)
	note("port", v.config.Port, row.Port)
	note("mode", v.config.Mode, row.Mode)
	note("bins", v.config.Bins, row.Bins)
	return fmt.Sprintf("changing %s is refused while the VIP has connections; it is made once they have ended, or at once with --force",
		strings.Join(changes, " and "))
}

func (b *Balancer) explainWait(v *vip, relearnLeft time.Duration) string {
	var reasons []string
	if w := v.wait; w.crowded > 0 {
		reasons = append(reasons, fmt.Sprintf("%d bins wait for room in the MCT: the smallest needs %d entries, and %d of %d are free",
			w.crowded, w.leastNeed, max(b.mctLimit()-b.pinned, 0), b.mctLimit()))
	}
	if v.wait.incomplete > 0 {
		const named = 8
		var list []string
		for _, bin := range v.todo {
			if b.note(bin).is(binIncomplete) {
				if len(list) == named {
					list = append(list, "...")
					break
				}
				list = append(list, fmt.Sprint(bin-v.base))
				relearnLeft = max(relearnLeft, b.relearnLeft(v, bin))
			}
		}
		reasons = append(reasons, fmt.Sprintf("%d incomplete bins (%s) wait to be relearned, for about %s more",
			v.wait.incomplete, strings.Join(list, ", "), relearnLeft.Round(time.Second)))
	}
	return strings.Join(reasons, "; ")
}

func (b *Balancer) dipStatus(d *dip) DIPStatus {
	s := DIPStatus{
		Name: d.label, ID: d.id, Addr: d.addr, Weight: int(d.row.Weight), Deleted: !d.listed,
		Bins: d.bins, Connections: int(b.loadOf(d).entries), Pinned: d.pins,
	}
	s.State, s.Reason = b.dipState(d)
	s.Unanswered = d.unanswered > b.loadOf(d).replied
	return s
}

func (b *Balancer) dipState(d *dip) (DIPState, string) {
	v := d.v
	switch {
	case d.row.AdminStatus == config.AdminDown:
		return DIPDown, ""
	case d.isFailed() && d.listed:
		return DIPFailed, d.failure
	case d.eligible() && v.listed:
		return DIPActive, d.remark()
	}
	var reason string
	switch {
	case !d.listed:
		reason = "deleted"
	case !d.wanted():
	case d.blocked != "":
		reason = d.blocked
	case d.route.Unreachable != "":
		reason = "unreachable: " + d.route.Unreachable
	default:
		reason = "waiting for its first health check"
	}
	// Before Adopt nothing is known of its connections.
	if b.inUse(d) || !b.adopted {
		return DIPDraining, reason
	}
	return DIPDrained, reason
}

// remark is what is worth saying of an active server.
func (d *dip) remark() string {
	switch {
	case d.verdict == failed:
		return "serving although its health check fails: " + d.failure
	case d.joined != 0:
		return fmt.Sprintf("slow start, at %d%% of its weight", 100*d.weight/(rampSteps*uint64(d.row.Weight)))
	case d.bins == 0 && d.weight > 0 && d.v.live() && d.v.left == 0 && !d.v.pending:
		return fmt.Sprintf("no bins: its weight is less than one of the VIP's %d; raise bins or its weight", d.v.count)
	}
	return ""
}
