package planner

import (
	"errors"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// This file writes what a VIP consists of, in the order that packets need it:
// servers, then bins and pins, and last the entry that lets traffic in.

// idGrace is how long an unused server keeps its id and its return entry, for
// events and packets that are still on their way.
const idGrace = 2 * time.Second

// maxWork bounds the bins that are planned or set up for one job.
const maxWork = 16384

// Converge adds about limit of the next writes to a job.
func (p *Planner) Converge(j *job.Job, limit int) {
	p.job, p.work = j, 0
	limit += len(j.Writes)
	p.collectGarbage(limit)
	p.writeExempts()
	if p.rebind {
		p.rebind = false
		p.bind()
	}
	for turns := len(p.awake); turns > 0 && len(j.Writes) < limit && p.work < maxWork; turns-- {
		v, written := p.awake[0], len(j.Writes)
		p.converge(v, limit)
		if p.awake = p.awake[1:]; len(j.Writes) > written {
			p.awake = append(p.awake, v)
		} else {
			v.awake = false
		}
	}
}

// converge adds the VIP's next writes to the job, until that has limit of them.
func (p *Planner) converge(v *VIP, limit int) {
	v.needsPoll = true
	switch {
	case !p.MayWrite(v):
		// Moves that keep failing must not keep a drain from being called off.
		if v.Live() && !v.removing && p.desired != nil {
			p.weigh(v)
		}
	case p.desired == nil || p.garbage.remains():
		if v.Live() {
			p.flushBins(v, limit) // holds are lifted whatever else has to wait
		}
	case v.removing:
		p.remove(v, limit)
	case v.ID != 0 || v.listed && p.admitVIP(v):
		p.install(v, limit)
	}
}

func (p *Planner) install(v *VIP, limit int) {
	written := len(p.job.Writes)
	idle := func() bool { return len(p.job.Writes) == written }

	v.needsPoll = !v.Live() || v.reshape != nil || !v.listed || v.left > 0
	for _, d := range v.Servers {
		if d.ID == 0 {
			p.admitDIP(d)
			v.needsPoll = v.needsPoll || d.ID == 0
		}
	}
	p.weigh(v)
	if p.Phase(v) >= Draining && p.host.Usage(v).Connections == 0 && !slices.ContainsFunc(v.Servers, p.inUse) {
		v.removing, v.left, p.rebind, p.unsaved = true, 0, v.listed || p.rebind, true
		clear(v.want)
		p.remove(v, limit)
		return
	}

	p.installServers(v, limit)
	// Bins wait for their servers, unless the target keeps refusing one.
	if idle() || p.isFaulty(v) {
		if v.replan || v.stuck && p.now-v.planned >= replanInterval+replanPerBin*time.Duration(v.Count) {
			p.makePlan(v)
		}
		p.flushBins(v, max(limit, len(p.job.Writes)+1))
	}
	var back pipeline.Return
	if !v.isNAT() && v.Config.ReturnPath != config.ReturnDirect {
		back = v.returnFrom(v.address(), 0)
	}
	job.Amend(p.job, v.back, back)
	if meter := (pipeline.SYNLimit{VIP: v.ID, Rate: v.Config.SYNRateLimit}); meter != v.meter {
		p.job.Write(pipeline.Modify, meter)
	}

	entry := pipeline.VIP{Addr: v.address(), ID: v.ID, BinBase: v.Base, BinCount: v.Count, Closed: v.closed}
	ready := idle() && (v.Live() || v.missing == 0 && !p.host.Usage(v).Preparing)
	if ready || v.Live() && (v.closed || p.isFaulty(v)) {
		if !v.exposed {
			v.exposed, p.unsaved = true, true
			p.host.Bin(v.Base).Set(binstate.Exposed, true)
		}
		job.Amend(p.job, v.entry, entry)
	}
	if idle() && v.Live() {
		v.pending = false
	}
}

func (p *Planner) installServers(v *VIP, limit int) {
	v.Servers = slices.DeleteFunc(v.Servers, func(d *Server) bool {
		if d.ID == 0 || len(p.job.Writes) >= limit {
			return false
		}
		if d.listed || p.inUse(d) || v.replan {
			d.unused = 0
		} else if d.unused == 0 {
			d.unused = p.now
		}
		v.needsPoll = v.needsPoll || !d.listed
		if d.unused != 0 && p.now-d.unused >= idGrace {
			return p.removeServer(d)
		}
		if entry, ok := p.dipEntry(d); ok {
			job.Amend(p.job, d.entry, entry)
		}
		if v.isNAT() {
			job.Amend(p.job, d.back, v.returnFrom(d.Addr, d.ID))
		}
		return false
	})
}

// removeServer deletes a server's entries, and reports when they are gone.
func (p *Planner) removeServer(d *Server) bool {
	entry, back := job.Amend(p.job, d.entry, pipeline.DIP{}), job.Amend(p.job, d.back, pipeline.Return{})
	if !entry && !back {
		p.freeDIP(d)
	}
	return d.ID == 0
}

// dipEntry returns a server's entry, unless there is no way to reach it.
func (p *Planner) dipEntry(d *Server) (pipeline.DIP, bool) {
	e := pipeline.DIP{ID: d.ID, VIP: d.vip.ID, Mode: d.vip.mode(), Addr: d.Addr, Hop: d.route.Hop}
	switch e.Mode {
	case pipeline.NextHop:
		return e, e.Hop != pipeline.Hop{}
	case pipeline.VXLAN:
		e.VNI, e.TunnelSource, e.TunnelMTU = d.vip.Config.VNI, p.desired.Config.Global.TunnelSource, p.desired.Config.Global.TunnelMTU
		return e, e.TunnelSource.BitLen() == d.Addr.Addr().BitLen()
	}
	return e, true
}

// IsReady reports whether a bin may be given to the server, or to none.
func (p *Planner) IsReady(id pipeline.DIPID) bool {
	d := p.Server(id)
	return id == 0 || d != nil && d.entry.ID != 0 && (d.back.VIP != 0 || !d.vip.isNAT())
}

// remove takes an empty VIP out of the target: its entry first, then the rest.
func (p *Planner) remove(v *VIP, limit int) {
	written := len(p.job.Writes)
	if job.Amend(p.job, v.entry, pipeline.VIP{}) {
		return
	}
	job.Amend(p.job, v.back, pipeline.Return{})
	v.Servers = slices.DeleteFunc(v.Servers, func(d *Server) bool {
		return d.ID == 0 || len(p.job.Writes) < limit && p.removeServer(d)
	})
	for bin := v.Base; bin < v.End() && len(p.job.Writes) < limit; bin++ {
		if p.host.Bin(bin).Is(binstate.Installed) {
			p.job.Write(pipeline.Delete, pipeline.Bin{ID: bin})
		}
	}
	if len(p.job.Writes) > written {
		return
	}
	p.freeVIP(v)
	for _, other := range p.vips {
		if other.ID == 0 {
			p.Wake(other)
		}
	}
}

// Written takes the outcome of each of a job's writes that Converge or WriteBin has
// made, in their order. It reports whether that gave a bin another server.
func (p *Planner) Written(u pipeline.Update, err error) (moved bool) {
	if p.garbage.written(p.now, u.Entry, err) {
		return false
	}
	var v *VIP
	switch e := u.Entry.(type) {
	case pipeline.Exempt:
		p.exemptWritten(u.Op, e, err)
		return false
	case pipeline.Bin:
		v = p.byID[p.host.Bin(e.ID).VIP]
		moved = p.binWritten(v, u.Op, e, err)
	case pipeline.VIP:
		if v = p.byID[e.ID]; !v.Live() {
			v.liveAt = p.now
		}
		confirm(&v.entry, e, u.Op, err)
	case pipeline.SYNLimit:
		v = p.byID[e.VIP]
		confirm(&v.meter, e, u.Op, err)
	case pipeline.Return:
		if v = p.byID[e.VIP]; e.DIP == 0 {
			confirm(&v.back, e, u.Op, err)
		} else {
			confirm(&p.servers[e.DIP].back, e, u.Op, err)
			v.replan = v.replan || u.Op == pipeline.Insert
		}
	case pipeline.DIP:
		v = p.byID[e.VIP]
		confirm(&p.servers[e.ID].entry, e, u.Op, err)
		v.replan = v.replan || u.Op == pipeline.Insert // bins may have waited for it
	}
	if err != nil && !errors.Is(err, pipeline.ErrLapsed) {
		p.Refused(v, err)
	}
	return moved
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
