package core

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Adopt starts from what a target holds. Starting, reconnecting and restoring an
// empty target are all this: where the target serves a VIP its tables are the
// truth, and where it does not they are rebuilt from the SCT. A move that was
// under way is undone, by lifting its hold, and then planned again.
func (b *Balancer) Adopt(now time.Duration, s pipeline.Snapshot) {
	b.advance(now)
	used := pipeline.BinID(min(b.table.Header()[headerBins], pipeline.MaxBins))
	oldPins, oldWatches := b.pins, b.watches
	b.forgetTarget(s.Capacity)

	b.adoptVIPs(s.VIPs, used > 0)
	b.adoptDIPs(s.DIPs)
	b.adoptReturns(s.Returns)
	for _, e := range s.Exempts {
		b.exempts.have[e.Prefix] = true
	}
	b.adoptBins(s.Bins, oldWatches)
	b.adoptConnections(s.Pins, oldPins)
	b.clearUnowned(used)

	b.adopted, b.connected, b.inFlight = true, true, false
	for _, v := range b.vips {
		b.touch(v)
	}
	if b.desired != nil {
		b.bind()
	}
}

// forgetTarget drops all that is derived from a target's tables.
func (b *Balancer) forgetTarget(c pipeline.Capacity) {
	for _, d := range b.dips {
		if d != nil {
			d.wasCut = b.loads[d.id].cut
		}
	}
	b.capacity = c
	b.ids = ids{
		addresses: map[netip.AddrPort]*vip{}, natServers: map[netip.AddrPort]*dip{},
		dips: make([]*dip, 1), loads: make([]load, 1),
		lastVIP: b.lastVIP, lastDIP: b.lastDIP,
	}
	b.pinTable = pinTable{pins: map[pipeline.Signature]*pin{}}
	b.gapTable = gapTable{watches: map[pipeline.BinID]*watch{}, backlog: b.now + backlogWindow}
	b.batch = batch{byBin: map[pipeline.BinID]*move{}}
	b.exempts = exemptions{want: b.exempts.want, have: map[netip.Prefix]bool{}}
	b.awake, b.moving, b.garbage, b.job, b.sweep.c.v = queue[*vip]{}, nil, garbage{}, nil, nil
	for i := range b.punts {
		b.punts[i].job, b.punts[i].read = 0, false
	}
	for _, v := range b.vips {
		v.installed = installed{exposed: v.exposed}
		v.states, v.cutting, v.awake = [NumStates]int{}, 0, false
		for _, d := range v.dips {
			d.entry, d.back, d.bins, d.pins = pipeline.DIP{}, pipeline.Return{}, 0, 0
		}
	}
}

// adoptVIPs keeps the VIPs that the target has, and those that can be restored.
// hasTable says that the SCT is not a new one.
func (b *Balancer) adoptVIPs(entries []pipeline.VIP, hasTable bool) {
	known := make(map[pipeline.VIPID]*vip, len(b.vips))
	for _, v := range b.vips {
		known[v.id] = v
	}
	remembered := b.vips
	b.vips = nil
	for _, e := range sortedBy(entries, func(e pipeline.VIP) pipeline.VIPID { return e.ID }) {
		v := known[e.ID]
		if v == nil || v.address() != e.Addr || v.base != e.BinBase || v.count != e.BinCount {
			v = strangeVIP(e)
		}
		if !b.fits(v) {
			b.garbage.push(e)
			continue
		}
		v.listed = v.listed && !v.dismantling
		v.entry, v.exposed, v.dismantling = e, true, false
		b.placeVIP(v)
		b.vips = append(b.vips, v)
	}
	for _, v := range remembered {
		if v.live() || v.dismantling || !b.fits(v) {
			continue
		}
		// A table that does not know the VIP is newer than the checkpoint.
		if hasTable && b.note(v.base).vip == v.id || !hasTable && v.listed {
			b.placeVIP(v)
			b.vips = append(b.vips, v)
		}
	}
}

func sortedBy[E any, K cmp.Ordered](entries []E, key func(E) K) []E {
	return slices.SortedFunc(slices.Values(entries), func(a, b E) int { return cmp.Compare(key(a), key(b)) })
}

// strangeVIP stands for a VIP that only the target knows, until a row with its
// address claims it. If none does it is drained, with the default timeouts.
func strangeVIP(e pipeline.VIP) *vip {
	v := &vip{id: e.ID, base: e.BinBase, count: e.BinCount}
	v.setConfig(config.VIP{
		Name: e.Addr.String(), Address: e.Addr.Addr(), Port: e.Addr.Port(), Bins: int(e.BinCount),
		BinSelection: config.SelectAuto, ReturnPath: config.ReturnSwitch,
		IdleTimeout: 900 * time.Second, HalfCloseTimeout: 120 * time.Second,
	})
	return v
}

func (b *Balancer) adoptDIPs(entries []pipeline.DIP) {
	type key struct {
		v    *vip
		addr netip.AddrPort
	}
	known := map[key]*dip{}
	var remembered []*dip
	for _, v := range b.vips {
		for _, d := range v.dips {
			known[key{v, d.addr}] = d
		}
		remembered, v.dips = append(remembered, v.dips...), nil
	}
	for _, e := range sortedBy(entries, func(e pipeline.DIP) pipeline.DIPID { return e.ID }) {
		v := at(b.byID, int(e.VIP))
		if v == nil {
			b.garbage.push(e)
			continue
		}
		if v.config.Mode == "" {
			v.config.Mode, v.config.VNI = modes[e.Mode], e.VNI
		}
		d := known[key{v, e.Addr}]
		if d == nil {
			d = &dip{v: v, addr: e.Addr, label: e.Addr.String(), admitted: true, weight: rampSteps}
			d.row = config.DIP{Name: d.label, Address: e.Addr.Addr(), Port: e.Addr.Port()}
			known[key{v, e.Addr}] = d
		}
		if d.entry.ID == 0 {
			d.id = e.ID
		}
		if !b.dipFits(d) {
			b.garbage.push(e)
			continue
		}
		if d.entry = e; d.route.Hop == (pipeline.Hop{}) {
			d.route.Hop = e.Hop
		}
		b.placeDIP(d)
		v.dips = append(v.dips, d)
	}
	for _, d := range remembered {
		if d.entry.ID == 0 && b.dipFits(d) {
			b.placeDIP(d)
			d.v.dips = append(d.v.dips, d)
		}
	}
}

func (b *Balancer) adoptReturns(entries []pipeline.Return) {
	for _, e := range entries {
		v, d := at(b.byID, int(e.VIP)), at(b.dips, int(e.DIP))
		switch {
		case v != nil && e == v.returnFrom(v.address(), 0):
			v.back = e
		case d != nil && d.v.isNAT() && e == d.v.returnFrom(d.addr, d.id):
			d.back = e
		default:
			b.garbage.push(e)
		}
	}
}
