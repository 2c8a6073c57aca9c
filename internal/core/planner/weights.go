package planner

import "github.com/prism-lb/prism/pkg/config"

// This file decides what each server gets: a weight, a drain or a cut.

// rampSteps is how many steps slow_start takes. Weights are scaled by it.
const rampSteps = 10

// wanted reports whether the operator wants the server to take new connections.
func (w desiredServer) wanted() bool {
	return w.listed && w.row.Weight > 0 && w.row.AdminStatus != config.AdminDrain && w.row.AdminStatus != config.AdminDown
}

// offered reports whether only its probe could keep the server from them.
func (d *Server) offered() bool { return d.wanted() && d.route.Unreachable == "" && d.blocked == "" }

// passes is the probe's word. A server that is already serving keeps its bins
// until there is one, as after a restart.
func (d *Server) passes() bool {
	return !d.vip.policy.Checked || d.verdict == passed || d.verdict == unprobed && d.admitted
}

func (d *Server) isFailed() bool { return d.verdict == failed && !d.vip.failOpen }

func (d *Server) eligible() bool { return d.offered() && (d.passes() || d.vip.failOpen) }

// weigh brings the servers' weights and cuts up to date.
func (p *Planner) weigh(v *VIP) {
	var offered, passing, serving bool
	for _, d := range v.Servers {
		offered = offered || d.offered()
		passing = passing || d.offered() && d.passes()
		serving = serving || d.Weight > 0
	}
	v.failOpen = offered && !passing && !v.policy.FailClosed
	phase := p.Phase(v)

	v.closed = true
	for _, d := range v.Servers {
		if d.ID == 0 {
			continue
		}
		takes := d.eligible() && phase < Draining
		p.timeDrain(d, takes)
		cut := p.decideCut(d, takes, phase)
		var weight uint64
		if takes && !cut {
			weight = p.ramp(d, serving && v.Live())
			v.closed, d.admitted = false, true
		}
		if weight != d.Weight {
			d.Weight, v.replan, v.reweighed, p.unsaved = weight, true, true, true
		}
		v.needsPoll = v.needsPoll || d.draining != 0 || d.joined != 0 || takes && cut
	}
}

func (p *Planner) timeDrain(d *Server, takes bool) {
	if draining := !takes && p.inUse(d); draining != (d.draining != 0) {
		if d.draining, p.unsaved = 0, true; draining {
			d.draining = p.now
		}
	}
}

// decideCut reports whether the server's connections are given up. A cut lasts
// until its last bin and pin are gone, even if its cause does not.
func (p *Planner) decideCut(d *Server, takes bool, phase Phase) bool {
	v := d.vip
	cause := d.row.AdminStatus == config.AdminDown || d.isFailed() && !v.policy.DrainFailed ||
		d.forced && !d.wanted() || phase == Forced ||
		!takes && v.policy.DrainTimeout > 0 && d.draining != 0 && p.now-d.draining >= v.policy.DrainTimeout
	switch {
	case cause && !d.Cut:
		d.Cut, v.replan = true, v.replan || d.Bins > 0
		p.host.Cut(d.ID)
	case !cause && !p.inUse(d):
		d.Cut = false
	}
	return d.Cut
}

// ramp returns the weight of a server that takes connections. One that joins
// others reaches it in steps, over slow_start.
func (p *Planner) ramp(d *Server, joinsOthers bool) uint64 {
	period, full := d.vip.policy.SlowStart, uint64(d.row.Weight)
	if d.Weight == 0 && joinsOthers {
		d.joined = p.now
	}
	if d.joined == 0 || p.now-d.joined >= period {
		d.joined = 0
		return full * rampSteps
	}
	return full * uint64(1+(rampSteps-1)*(p.now-d.joined)/period)
}
