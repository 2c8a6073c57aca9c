package agent

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/agent/source"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/health"
)

const lookupTime = 250 * time.Millisecond

// planner joins the configuration, the probes' verdicts and the next hops into
// what the core is asked for.
type planner struct {
	*agent
	from *source.Snapshot
	// leaving has the servers that the configuration may lack, but the core still has.
	leaving []netip.Addr
	hops    *hops
	linked  bool // to the target
}

// plan configures the core whenever one of its inputs changes, until ctx ends.
func (a *agent) plan(ctx context.Context) {
	p := &planner{agent: a}
	if a.saved.hops != nil {
		p.leaving = slices.Collect(maps.Keys(a.saved.hops.Routes))
	}
	startTimeout := time.After(source.StartTimeout)
	for dirty, useSaved := false, false; ctx.Err() == nil; {
		snapshot, reconfigured := a.snapshot.watch()
		published, republished := a.published.watch()
		link, relinked := a.link.watch()
		if linked := link.target != nil; linked != p.linked {
			p.linked = linked
			p.probe()
		}
		if snapshot != p.from {
			p.take(ctx, snapshot)
			dirty = true
		} else if published != nil && published.view.Settled() && published.view.Source == snapshot {
			p.forget(published.view.Status.VIPs)
		}
		if dirty && snapshot != nil && p.findHops(useSaved) {
			p.configure(ctx)
			dirty = false
		}
		select {
		case <-reconfigured:
		case <-republished:
		case <-relinked:
		case <-a.monitor.Changed():
			dirty = true
		case <-a.resolver.Changed():
			dirty = true
		case <-startTimeout:
			useSaved = true
		case <-ctx.Done():
		}
	}
}

// take passes a new configuration to all but the core.
func (p *planner) take(ctx context.Context, s *source.Snapshot) {
	if routes, _, ready := p.resolver.Routes(); ready {
		// A server that has just been deleted needs its next hop to drain.
		p.leaving = slices.AppendSeq(make([]netip.Addr, 0, len(routes)), maps.Keys(routes))
	}
	p.from = s
	p.global.set(&s.Config.Global)
	p.resolver.Set(s.Config, p.leaving)
	p.probe()
	p.awaitLookups(ctx)
	if p.leader.get() {
		// The route goes before its VIP does. After an error, the advertiser goes on trying.
		_ = p.advertiser.Configure(ctx, s.Config)
	}
}

// probe runs the health checks, but only while there is a target: one that is
// away or empty may forward no probes, and every server would seem to have
// failed. The core keeps its last verdicts meanwhile.
func (p *planner) probe() {
	if p.linked && p.from != nil {
		p.monitor.Set(health.Checks(p.from.Config))
	} else {
		p.monitor.Set(nil)
	}
}

// awaitLookups gives a new server's next hop a moment to be found, so that the
// server is not first reported as unreachable.
func (p *planner) awaitLookups(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	for p.resolver.Pending() && ctx.Err() == nil {
		select {
		case <-p.resolver.Changed():
		case <-ctx.Done():
		}
	}
}

// forget stops resolving the servers that the core has done with.
func (p *planner) forget(vips []core.VIPStatus) {
	var leaving []netip.Addr
	for i := range vips {
		for j := range vips[i].DIPs {
			if d := &vips[i].DIPs[j]; d.Deleted || vips[i].Deleted || d.State != core.DIPActive || vips[i].State == core.VIPError {
				leaving = append(leaving, d.Addr.Addr())
			}
		}
	}
	if !slices.Equal(leaving, p.leaving) {
		p.leaving = leaving
		p.resolver.Set(p.from.Config, leaving)
	}
}

// findHops reports whether there is a whole view of the next hops. A part of one
// would drain servers that can be reached.
func (p *planner) findHops(useSaved bool) bool {
	routes, local, ready := p.resolver.Routes()
	switch {
	case ready && (p.hops == nil || !maps.Equal(routes, p.hops.Routes) || !slices.Equal(local, p.hops.Local)):
		found := &hops{routes, local}
		p.hops = found
		p.saved.hopsFile.Put(func() any { return found })
	case !ready && useSaved:
		p.hops = p.saved.hops
	}
	return p.hops != nil
}

func (p *planner) configure(ctx context.Context) {
	d := &core.Desired{
		Config: p.from.Config, ForceVIPs: p.from.ForceVIPs, ForceDIPs: p.from.ForceDIPs,
		Health: p.monitor.Verdicts(), Routes: p.hops.Routes, Local: p.hops.Local,
	}
	fresh := false
	err := p.loop.do(ctx, func() {
		fresh = p.loop.source != p.from
		p.loop.configure(d, p.from)
	})
	if err != nil {
		return
	}
	p.desired.set(d)
	if fresh {
		p.saved.rowsFile.Put(func() any { return p.source.Memory() })
	}
}
