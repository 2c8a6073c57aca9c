package planner

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/prism-lb/prism/pkg/config"
)

// VIPState says how far the target matches a VIP's configuration.
type VIPState string

// The states of a VIP.
const (
	VIPActive   VIPState = "active"
	VIPUpdating VIPState = "updating"
	VIPWaiting  VIPState = "waiting"
	VIPError    VIPState = "error"
)

// DIPState says what a server is given.
type DIPState string

// The states of a server.
const (
	DIPActive   DIPState = "active"
	DIPDraining DIPState = "draining"
	DIPDrained  DIPState = "drained"
	DIPFailed   DIPState = "failed"
	DIPDown     DIPState = "down"
)

// Reported is false for a VIP that has made way for its new shape, and is reported by that.
func (p *Planner) Reported(v *VIP) bool {
	return !v.removing || !v.listed && v.Label == v.Config.Name || p.rebind
}

// Deleted reports whether the VIP has left the configuration.
func (v *VIP) Deleted() bool { return !v.listed }

// TakesSYNs reports whether a new connection would reach a server.
func (v *VIP) TakesSYNs() bool {
	return v.listed && v.Live() && !v.entry.Closed && slices.ContainsFunc(v.Servers, func(d *Server) bool { return d.Weight > 0 })
}

// Progress returns a VIP's latest update, given how many of its bins are diverted.
func (p *Planner) Progress(v *VIP, diverted int) Update {
	u := v.Update
	if u.BinsLeft, u.BinsDiverted = v.left-diverted, diverted; v.left > 0 {
		u.Duration = p.now - v.begun
	}
	return u
}

// State returns a VIP's state and its reason, given how many of its bins are
// diverted, and what the others that are left wait for, if anything.
func (p *Planner) State(v *VIP, diverted int, obstacle string) (VIPState, string) {
	phase := p.Phase(v)
	busy := v.pending || v.left > diverted || !v.Live()
	switch {
	case v.reshape != nil && phase < Draining:
		return VIPError, p.refusal(v, *v.reshape)
	case busy && p.isFaulty(v):
		return VIPError, "the target refused a write: " + v.fault
	case phase == Pending && errors.As(v.blocked, new(NoRoom)):
		return VIPError, v.blocked.Error()
	case phase == Pending && v.blocked != nil:
		return VIPWaiting, v.blocked.Error()
	case v.pending:
		return VIPUpdating, ""
	case !v.listed && phase == Draining && p.host.Usage(v).Connections > 0:
		return VIPWaiting, fmt.Sprintf("deleted, and draining %d connections", p.host.Usage(v).Connections)
	case v.left > diverted && obstacle != "" && (!v.closed || phase >= Draining):
		return VIPWaiting, obstacle
	case phase >= Draining, busy && !v.closed:
		return VIPUpdating, ""
	}
	if i := slices.IndexFunc(v.Servers, func(d *Server) bool { return d.blocked != "" }); i >= 0 {
		return VIPWaiting, fmt.Sprintf("server %s: %s", v.Servers[i].Label, v.Servers[i].blocked)
	}
	allFailed := v.policy.Checked && !slices.ContainsFunc(v.Servers, func(d *Server) bool { return d.offered() && d.verdict != failed }) &&
		slices.ContainsFunc(v.Servers, (*Server).offered)
	switch {
	case allFailed && v.closed:
		return VIPWaiting, "every server fails its health check and all_failed is closed: new connections are turned away"
	case allFailed:
		return VIPActive, "every server fails its health check and all_failed is open: the checks are ignored"
	case v.closed:
		return VIPWaiting, fmt.Sprintf("no server of pool %s takes new connections, so they are turned away", v.Config.Pool)
	}
	return VIPActive, ""
}

// refusal says why a VIP cannot take another shape.
func (p *Planner) refusal(v *VIP, row config.VIP) string {
	var changes []string
	compare := func(field string, from, to any) {
		if from != to {
			changes = append(changes, fmt.Sprintf("%s from %v to %v", field, from, to))
		}
	}
	compare("address", v.Config.Address, row.Address)
	compare("port", v.Config.Port, row.Port)
	compare("mode", v.Config.Mode, row.Mode)
	compare("bins", v.Config.Bins, row.Bins)
	why := "the VIP has connections; it is made once they have ended"
	if p.host.Usage(v).Connections == 0 {
		why = "its incomplete bins may carry connections; it is made once they are relearned"
	}
	return fmt.Sprintf("changing %s is refused while %s, or at once with --force", strings.Join(changes, " and "), why)
}

// Row returns a server's last row, and whether the configuration still has it.
func (d *Server) Row() (row config.DIP, listed bool) { return d.row, d.listed }

// CutIn returns the time until drain_timeout cuts a draining server, if it is set.
func (p *Planner) CutIn(d *Server) (time.Duration, bool) {
	limit := d.vip.policy.DrainTimeout
	return max(d.draining+limit-p.now, 0), limit > 0 && d.draining != 0
}

// ServerState returns a server's state and its reason.
func (p *Planner) ServerState(d *Server) (DIPState, string) {
	switch {
	case d.row.AdminStatus == config.AdminDown:
		return DIPDown, ""
	case d.isFailed() && d.listed:
		return DIPFailed, d.failure
	case d.eligible() && d.vip.listed:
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
	if p.addresses == nil || p.inUse(d) {
		return DIPDraining, reason
	}
	return DIPDrained, reason
}

// remark is what is worth saying of an active server.
func (d *Server) remark() string {
	switch v := d.vip; {
	case d.verdict == failed:
		return "serving although its health check fails: " + d.failure
	case d.joined != 0:
		return fmt.Sprintf("slow start, at %d%% of its weight", 100*d.Weight/(rampSteps*uint64(d.row.Weight)))
	case d.Bins == 0 && d.Weight > 0 && v.Live() && v.left == 0 && !v.pending:
		return fmt.Sprintf("no bins: its weight is less than one of the VIP's %d; raise bins or its weight", v.Count)
	}
	return ""
}
