package core

import "github.com/prism-lb/prism/pkg/config"

// This file decides what each server gets: a weight, a drain or a cut.

// rampSteps is how many steps slow_start takes. Weights are scaled by it.
const rampSteps = 10

// wanted reports whether the operator wants the server to take new connections.
func (w wish) wanted() bool {
	return w.listed && w.row.Weight > 0 && w.row.AdminStatus != config.AdminDrain && w.row.AdminStatus != config.AdminDown
}

// offered reports whether only its probe could keep the server from them.
func (d *dip) offered() bool { return d.wanted() && d.route.Unreachable == "" && d.blocked == "" }

// passes is the probe's word. A server that is already serving keeps its bins
// until there is one, as after a restart.
func (d *dip) passes() bool {
	return !d.v.policy.Checked || d.verdict == passed || d.verdict == unprobed && d.admitted
}

func (d *dip) isFailed() bool { return d.verdict == failed && !d.v.ignoring }

func (d *dip) eligible() bool { return d.offered() && (d.passes() || d.v.ignoring) }

// weigh brings the servers' weights and cuts up to date.
func (b *Balancer) weigh(v *vip) {
	var offered, passing, serving bool
	for _, d := range v.dips {
		offered = offered || d.offered()
		passing = passing || d.offered() && d.passes()
		serving = serving || d.weight > 0
	}
	v.ignoring = offered && !passing && !v.policy.FailClosed
	leaving := v.leaving()

	v.closed, v.cutting = true, 0
	for _, d := range v.dips {
		if d.id == 0 {
			continue
		}
		takes := d.eligible() && !leaving
		b.timeDrain(d, takes)
		cut := b.decideCut(d, takes, leaving)
		var weight uint64
		if takes && !cut {
			weight = b.ramp(d, serving && v.live())
			v.closed, d.admitted = false, true
		}
		if weight != d.weight {
			d.weight, v.replan, v.reweighed, b.unsaved = weight, true, true, true
		}
		v.restless = v.restless || d.draining != 0 || d.joined != 0 || takes && cut
	}
}

func (b *Balancer) timeDrain(d *dip, takes bool) {
	if draining := !takes && b.inUse(d); draining != (d.draining != 0) {
		if d.draining, b.unsaved = 0, true; draining {
			d.draining = b.now
		}
	}
}

// decideCut reports whether the server's connections are given up. A cut lasts
// until the last trace of them is gone, even if its cause does not.
func (b *Balancer) decideCut(d *dip, takes, leaving bool) bool {
	v, l := d.v, &b.loads[d.id]
	cause := d.row.AdminStatus == config.AdminDown || d.isFailed() && !v.policy.DrainFailed ||
		d.forced && !d.wanted() || v.forced && leaving ||
		!takes && v.policy.DrainTimeout > 0 && d.draining != 0 && b.now-d.draining >= v.policy.DrainTimeout
	switch {
	case cause && !l.cut:
		l.cut = true
		if b.inUse(d) {
			v.replan = true
			for bin := v.base; bin < v.end(); bin++ {
				b.note(bin).remind(b.tick)
			}
		}
	case !cause && !b.inUse(d):
		l.cut = false
	}
	if l.cut && l.entries > 0 {
		v.cutting++
	}
	return l.cut
}

// ramp returns the weight of a server that takes connections. One that joins
// others reaches it in steps, over slow_start.
func (b *Balancer) ramp(d *dip, joinsOthers bool) uint64 {
	period, full := d.v.policy.SlowStart, uint64(d.row.Weight)
	if d.weight == 0 && joinsOthers {
		d.joined = b.now
	}
	if d.joined == 0 || b.now-d.joined >= period {
		d.joined = 0
		return full * rampSteps
	}
	return full * uint64(1+(rampSteps-1)*(b.now-d.joined)/period)
}
