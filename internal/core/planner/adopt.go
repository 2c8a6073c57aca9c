package planner

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Adopt starts from what a target holds. Where it serves a VIP its tables are the
// truth, and where it does not they are rebuilt from the bins' state, of which
// hasState says that there is some. Entries of the MCT are for Discard.
func (p *Planner) Adopt(s pipeline.Snapshot, hasState bool) {
	p.ids = ids{
		capacity: s.Capacity, addresses: map[netip.AddrPort]*VIP{}, natServers: map[netip.AddrPort]*Server{},
		lastVIP: p.lastVIP, lastDIP: p.lastDIP,
	}
	p.exempts = exemptions{want: p.exempts.want, have: map[netip.Prefix]bool{}}
	p.awake, p.moving, p.garbage, p.held = nil, nil, garbage{}, 0
	for _, v := range p.vips {
		v.installed, v.awake = installed{}, false
		for _, d := range v.Servers {
			d.entry, d.back, d.Bins = pipeline.DIP{}, pipeline.Return{}, 0
		}
	}

	p.adoptVIPs(s.VIPs, hasState)
	p.adoptDIPs(s.DIPs)
	p.adoptReturns(s.Returns)
	for _, e := range s.Exempts {
		p.exempts.have[e.Prefix] = true
	}
	p.adoptBins(s.Bins)
	for _, v := range p.vips {
		p.touch(v)
		p.host.Placed(v)
	}
	if p.desired != nil {
		p.bind()
	}
}

// adoptVIPs keeps the VIPs that the target has, and those that can be restored.
func (p *Planner) adoptVIPs(entries []pipeline.VIP, hasState bool) {
	known := make(map[pipeline.VIPID]*VIP, len(p.vips))
	for _, v := range p.vips {
		known[v.ID] = v
	}
	remembered := p.vips
	p.vips = nil
	for _, e := range sortedBy(entries, func(e pipeline.VIP) pipeline.VIPID { return e.ID }) {
		v := known[e.ID]
		if v == nil || v.address() != e.Addr || v.Base != e.BinBase || v.Count != e.BinCount {
			v = orphanVIP(e)
		}
		if !p.fits(v) {
			p.garbage.add(e)
			continue
		}
		v.listed = v.listed && !v.removing
		v.entry, v.exposed, v.removing = e, true, false
		p.placeVIP(v)
		p.vips = append(p.vips, v)
	}
	for _, v := range remembered {
		if v.Live() || v.removing || !p.fits(v) {
			continue
		}
		// A table that does not know the VIP is newer than the checkpoint.
		if hasState && p.host.Bin(v.Base).VIP == v.ID || !hasState && v.listed {
			p.placeVIP(v)
			p.vips = append(p.vips, v)
		}
	}
}

func sortedBy[E any, K cmp.Ordered](entries []E, key func(E) K) []E {
	return slices.SortedFunc(slices.Values(entries), func(a, b E) int { return cmp.Compare(key(a), key(b)) })
}

// orphanVIP stands for a VIP that only the target knows, until a row with its
// address claims it. If none does it is drained, with the default timeouts.
func orphanVIP(e pipeline.VIP) *VIP {
	return &VIP{ID: e.ID, Base: e.BinBase, Count: e.BinCount, Label: e.Addr.String(), Config: config.VIP{
		Name: e.Addr.String(), Address: e.Addr.Addr(), Port: e.Addr.Port(), Bins: int(e.BinCount),
		BinSelection: config.SelectAuto, ReturnPath: config.ReturnSwitch,
		IdleTimeout: 900 * time.Second, HalfCloseTimeout: 120 * time.Second,
	}}
}

func (p *Planner) adoptDIPs(entries []pipeline.DIP) {
	type key struct {
		v    *VIP
		addr netip.AddrPort
	}
	known := map[key]*Server{}
	var remembered []*Server
	for _, v := range p.vips {
		for _, d := range v.Servers {
			known[key{v, d.Addr}] = d
		}
		remembered, v.Servers = append(remembered, v.Servers...), nil
	}
	for _, e := range sortedBy(entries, func(e pipeline.DIP) pipeline.DIPID { return e.ID }) {
		v := at(p.byID, int(e.VIP))
		if v == nil {
			p.garbage.add(e)
			continue
		}
		if v.Config.Mode == "" {
			v.Config.Mode, v.Config.VNI = modes[e.Mode], e.VNI
		}
		d := known[key{v, e.Addr}]
		if d == nil {
			d = &Server{vip: v, Addr: e.Addr, Label: e.Addr.String(), admitted: true, Weight: rampSteps}
			d.row = config.DIP{Name: d.Label, Address: e.Addr.Addr(), Port: e.Addr.Port()}
			known[key{v, e.Addr}] = d
		}
		if d.entry.ID == 0 {
			d.ID = e.ID
		}
		if !p.dipFits(d) {
			p.garbage.add(e)
			continue
		}
		if d.entry = e; d.route.Hop == (pipeline.Hop{}) {
			d.route.Hop = e.Hop
		}
		p.placeDIP(d)
		v.Servers = append(v.Servers, d)
	}
	for _, d := range remembered {
		if d.entry.ID == 0 && p.dipFits(d) {
			p.placeDIP(d)
			d.vip.Servers = append(d.vip.Servers, d)
		}
	}
}

func (p *Planner) adoptReturns(entries []pipeline.Return) {
	for _, e := range entries {
		v, d := at(p.byID, int(e.VIP)), at(p.servers, int(e.DIP))
		switch {
		case v != nil && e == v.returnFrom(v.address(), 0):
			v.back = e
		case d != nil && d.vip.isNAT() && e == d.vip.returnFrom(d.Addr, d.ID):
			d.back = e
		default:
			p.garbage.add(e)
		}
	}
}

func (p *Planner) adoptBins(entries []pipeline.Bin) {
	for _, v := range p.placed {
		if first := p.host.Bin(v.Base); first.VIP == v.ID && first.Is(binstate.Exposed) {
			v.exposed = true
		}
		for bin := v.Base; bin < v.End(); bin++ {
			n := p.host.Bin(bin)
			if n.VIP != v.ID {
				p.host.ClearBin(bin)
				n.VIP = v.ID
			}
			// A rewrite that was in flight may have let connections in. Taking it for done
			// is safe either way, since the pins were confirmed before it was sent.
			owner := n.Next
			if !p.Serves(v, owner) {
				owner = 0
			}
			n.Flags, n.Owner, n.SweepAt = n.Flags&binstate.Lasting, 0, 0
			p.setOwner(n, owner)
			v.want[bin-v.Base] = owner
		}
		p.host.Bin(v.Base).Set(binstate.Exposed, v.exposed)
	}
	for _, e := range entries {
		if len(p.placed) == 0 || !p.VIPFrom(e.ID).Has(e.ID) {
			p.garbage.add(e)
			continue
		}
		// One that names a stranger is written again, as if it were missing.
		if v := p.VIPFrom(e.ID); e.DIP == 0 || p.Serves(v, e.DIP) {
			p.confirmBin(v, e)
			if v.want[e.ID-v.Base] = e.DIP; e.Hold || e.Relearn {
				p.QueueBin(v, e.ID)
			}
		}
	}
}

// Discard has an entry that belongs to no VIP deleted from the target.
func (p *Planner) Discard(e pipeline.Entry) { p.garbage.add(e) }
