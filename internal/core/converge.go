package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file writes what a VIP consists of, in the order that packets need it:
// servers, then bins and pins, and last the entry that lets traffic in.

// idGrace is how long an unused server keeps its id and its return entry, for
// events and packets that are still on their way.
const idGrace = 2 * time.Second

func (b *Balancer) wake(v *vip) {
	if !v.awake {
		v.awake = true
		b.awake.push(v)
	}
}

func (b *Balancer) convergeVIPs() {
	if b.rebind {
		b.rebind = false
		b.bind()
	}
	limit := len(b.job.Writes) + b.allowance()
	for turns := b.awake.len(); turns > 0 && len(b.job.Writes) < limit && b.scanned < maxScanned; turns-- {
		v := b.awake.pop()
		written := len(b.job.Writes)
		b.converge(v, limit)
		if len(b.job.Writes) > written {
			b.awake.push(v)
		} else {
			v.awake = false
		}
	}
}

// converge adds the VIP's next writes to the job, until that has limit of them.
func (b *Balancer) converge(v *vip, limit int) {
	v.restless = true
	switch {
	case b.now < v.retryAt:
		// Moves that keep failing must not keep a drain from being called off.
		if v.live() && !v.dismantling && b.desired != nil {
			b.weigh(v)
		}
	case b.desired == nil || b.garbage.any():
		if v.live() {
			b.flushBins(v, limit) // holds are lifted whatever else has to wait
		}
	case v.dismantling:
		b.dismantle(v, limit)
	case v.id != 0 || v.listed && b.admitVIP(v):
		b.install(v, limit)
	}
}

func (b *Balancer) install(v *vip, limit int) {
	written := len(b.job.Writes)
	idle := func() bool { return len(b.job.Writes) == written }

	v.restless = !v.live() || v.reshape != nil || !v.listed || v.left > 0
	for _, d := range v.dips {
		if d.id == 0 {
			b.admitDIP(d)
			v.restless = v.restless || d.id == 0
		}
	}
	b.weigh(v)
	if v.leaving() && v.empty() && !slices.ContainsFunc(v.dips, b.inUse) {
		v.dismantling, v.left, b.rebind, b.unsaved = true, 0, v.listed || b.rebind, true
		b.dismantle(v, limit)
		return
	}

	b.installServers(v, limit)
	// Bins wait for their servers, unless the target keeps refusing one.
	if idle() || b.isFaulty(v) {
		if v.replan || v.wait != (obstacles{}) && b.now-v.planned >= replanInterval {
			b.makePlan(v)
		}
		b.flushBins(v, max(limit, len(b.job.Writes)+1))
	}
	var back pipeline.Return
	if !v.isNAT() && !v.direct {
		back = v.returnFrom(v.address(), 0)
	}
	amend(b, v.back, back)
	if meter := (pipeline.SYNLimit{VIP: v.id, Rate: v.config.SYNRateLimit}); meter != v.meter {
		b.write(pipeline.Modify, meter)
	}

	entry := pipeline.VIP{Addr: v.address(), ID: v.id, BinBase: v.base, BinCount: v.count, Closed: v.closed}
	whole := v.missing == 0 && v.uncounted == 0 && (v.unwritten == 0 || b.occupied >= b.mctSize())
	ready := idle() && (whole || v.live())
	if ready || v.live() && (v.closed || b.isFaulty(v)) {
		if !v.exposed {
			v.exposed, b.unsaved = true, true
			b.note(v.base).set(binExposed, true)
		}
		amend(b, v.entry, entry)
	}
	if idle() && v.live() {
		v.pending = false
	}
}

func (b *Balancer) isFaulty(v *vip) bool { return v.fault != "" && b.now-v.faultAt < 2*maxBackoff }

func (b *Balancer) installServers(v *vip, limit int) {
	v.dips = slices.DeleteFunc(v.dips, func(d *dip) bool {
		if d.id == 0 || len(b.job.Writes) >= limit {
			return false
		}
		if d.listed || b.inUse(d) || v.replan {
			d.unused = 0
		} else if d.unused == 0 {
			d.unused = b.now
		}
		v.restless = v.restless || !d.listed
		if d.unused != 0 && b.now-d.unused >= idGrace {
			return b.removeServer(d)
		}
		if entry, ok := b.dipEntry(d); ok {
			amend(b, d.entry, entry)
		}
		if v.isNAT() {
			amend(b, d.back, v.returnFrom(d.addr, d.id))
		}
		return false
	})
}

// removeServer deletes a server's entries, and reports when they are gone.
func (b *Balancer) removeServer(d *dip) bool {
	entry, back := amend(b, d.entry, pipeline.DIP{}), amend(b, d.back, pipeline.Return{})
	if !entry && !back {
		b.freeDIP(d)
	}
	return d.id == 0
}

// dipEntry returns a server's entry, unless there is no way to reach it.
func (b *Balancer) dipEntry(d *dip) (pipeline.DIP, bool) {
	e := pipeline.DIP{ID: d.id, VIP: d.v.id, Mode: d.v.mode(), Addr: d.addr, Hop: d.route.Hop}
	switch e.Mode {
	case pipeline.NextHop:
		return e, e.Hop != pipeline.Hop{}
	case pipeline.VXLAN:
		e.VNI, e.TunnelSource, e.TunnelMTU = d.v.config.VNI, b.global.TunnelSource, b.global.TunnelMTU
		return e, e.TunnelSource.BitLen() == d.addr.Addr().BitLen()
	}
	return e, true
}

// isReady reports whether a bin may be given to the server, or to none.
func (b *Balancer) isReady(id pipeline.DIPID) bool {
	d := b.dips[id]
	return id == 0 || d != nil && d.entry.ID != 0 && (d.back.VIP != 0 || !d.v.isNAT())
}

// dismantle takes an empty VIP out of the target: its entry first, then the rest.
func (b *Balancer) dismantle(v *vip, limit int) {
	written := len(b.job.Writes)
	if amend(b, v.entry, pipeline.VIP{}) {
		return
	}
	amend(b, v.back, pipeline.Return{})
	v.dips = slices.DeleteFunc(v.dips, func(d *dip) bool {
		return d.id == 0 || len(b.job.Writes) < limit && b.removeServer(d)
	})
	for bin := v.base; bin < v.end() && len(b.job.Writes) < limit; bin++ {
		if b.note(bin).is(binInstalled) {
			b.write(pipeline.Delete, pipeline.Bin{ID: bin})
		}
	}
	if len(b.job.Writes) > written {
		return
	}
	b.freeVIP(v)
	for _, other := range b.vips {
		if other.id == 0 {
			b.wake(other)
		}
	}
}

// vipWritten takes the outcome of a write to the vip, return or dip table or a meter.
func (b *Balancer) vipWritten(u pipeline.Update, err error) {
	var v *vip
	switch e := u.Entry.(type) {
	case pipeline.VIP:
		if v = b.byID[e.ID]; !v.live() {
			v.liveAt = b.now
		}
		confirm(&v.entry, e, u.Op, err)
	case pipeline.SYNLimit:
		v = b.byID[e.VIP]
		confirm(&v.meter, e, u.Op, err)
	case pipeline.Return:
		if v = b.byID[e.VIP]; e.DIP == 0 {
			confirm(&v.back, e, u.Op, err)
		} else {
			confirm(&b.dips[e.DIP].back, e, u.Op, err)
			v.replan = v.replan || u.Op == pipeline.Insert
		}
	case pipeline.DIP:
		v = b.byID[e.VIP]
		confirm(&b.dips[e.ID].entry, e, u.Op, err)
		v.replan = v.replan || u.Op == pipeline.Insert // bins may have waited for it
	}
	if err != nil {
		v.refuse(b.now, err)
	}
}

func confirm[E any](have *E, written E, op pipeline.Op, err error) {
	var none E
	switch {
	case err != nil:
	case op == pipeline.Delete:
		*have = none
	default:
		*have = written
	}
}
