package core

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// ids is who has which id, range of bins and address in the target.
type ids struct {
	byID       []*vip
	placed     []*vip // sorted by base
	binsPlaced int
	addresses  map[netip.AddrPort]*vip

	dips       []*dip // by id, as loads is
	loads      []load
	natServers map[netip.AddrPort]*dip

	// Ids are handed out in turn, so that one is reused as late as can be.
	lastVIP pipeline.VIPID
	lastDIP pipeline.DIPID
}

func (b *Balancer) vipOf(sig pipeline.Signature, bin pipeline.BinID) *vip {
	if v := at(b.byID, int(sig.VIP())); v != nil && v.has(bin) && !v.dismantling {
		return v
	}
	return nil
}

func (b *Balancer) vipOfBin(bin pipeline.BinID) *vip {
	return b.vipOf(pipeline.Join(b.note(bin).vip, 0), bin)
}

// vipFrom returns the first VIP that has the bin or a later one, going round.
func (b *Balancer) vipFrom(bin pipeline.BinID) *vip {
	i, _ := slices.BinarySearchFunc(b.placed, bin, func(v *vip, bin pipeline.BinID) int { return cmp.Compare(v.end()-1, bin) })
	return b.placed[i%len(b.placed)]
}

func at[T any](table []*T, id int) *T {
	if id < len(table) {
		return table[id]
	}
	return nil
}

func grown[T any](table []T, id int) []T {
	return append(table, make([]T, max(id+1-len(table), 0))...)
}

// freeID returns the first unused id after last and below limit, or zero.
func freeID[T any](table []*T, last, limit int) int {
	limit = min(limit, 1<<16)
	for range limit - 1 {
		if last++; last >= limit {
			last = 1
		}
		if at(table, last) == nil {
			return last
		}
	}
	return 0
}

func (b *Balancer) binLimit() int { return min(b.capacity.Bins, pipeline.MaxBins) }

// admitVIP gives a VIP its id and bins, or says in blocked why not.
func (b *Balancer) admitVIP(v *vip) bool {
	v.blocked = ""
	if other := b.addresses[v.address()]; other != nil {
		if !other.dismantling {
			v.blocked = fmt.Sprintf("%s is still in use by VIP %s", v.address(), other.label)
		}
		return false
	}
	id := freeID(b.byID, int(b.lastVIP), b.capacity.VIPs)
	if id == 0 {
		v.blocked = fmt.Sprintf("the target's vip table is full, at %d", len(b.placed))
		return false
	}
	base := 0
	for _, other := range b.placed {
		if int(other.base)-base >= v.config.Bins {
			break
		}
		base = int(other.end())
	}
	if base+v.config.Bins > b.binLimit() {
		v.blocked = fmt.Sprintf("the target's ecmp table has no room for %d bins in a row: %d of its %d are taken",
			v.config.Bins, b.binsPlaced, b.binLimit())
		return false
	}

	v.id, v.base, v.count = pipeline.VIPID(id), pipeline.BinID(base), uint32(v.config.Bins)
	b.lastVIP = v.id
	b.placeVIP(v)
	v.missing, v.uncounted = int(v.count), int(v.count)
	for bin := v.base; bin < v.end(); bin++ {
		*b.note(bin) = note{vip: v.id}
		b.ask(bin)
	}
	b.scanned += binCost * int(v.count)
	return true
}

// fits reports whether the id, bins and address that a VIP already has are free.
func (b *Balancer) fits(v *vip) bool {
	if v.id == 0 || int(v.id) >= b.capacity.VIPs || v.count == 0 || int(v.base)+int(v.count) > b.binLimit() ||
		at(b.byID, int(v.id)) != nil || b.addresses[v.address()] != nil {
		return false
	}
	if len(b.placed) == 0 {
		return true
	}
	next := b.vipFrom(v.base)
	return next.end() <= v.base || next.base >= v.end()
}

func (b *Balancer) placeVIP(v *vip) {
	b.byID = grown(b.byID, int(v.id))
	b.byID[v.id], b.addresses[v.address()] = v, v
	i, _ := slices.BinarySearchFunc(b.placed, v, func(a, b *vip) int { return cmp.Compare(a.base, b.base) })
	b.placed = slices.Insert(b.placed, i, v)
	b.binsPlaced += int(v.count)
	header := b.table.Header()
	header[headerBins] = max(header[headerBins], uint64(v.end()))
	v.plan = plan{bins: make([]binPlan, v.count), replan: true, update: v.update, begun: v.begun}
	b.unsaved = true
}

// freeVIP forgets a VIP of which the target has nothing left.
func (b *Balancer) freeVIP(v *vip) {
	for bin := v.base; bin < v.end(); bin++ {
		*b.note(bin) = note{}
		delete(b.watches, bin)
	}
	if b.sweep.c.v == v {
		b.sweep.c.v = nil
	}
	b.byID[v.id] = nil
	delete(b.addresses, v.address())
	b.binsPlaced -= int(v.count)
	isIt := func(other *vip) bool { return other == v }
	b.placed, b.vips = slices.DeleteFunc(b.placed, isIt), slices.DeleteFunc(b.vips, isIt)
	b.unsaved = true
}

// admitDIP gives a server its id, or says in blocked why not.
func (b *Balancer) admitDIP(d *dip) {
	d.blocked = ""
	if other := b.natServers[d.addr]; other != nil && d.v.isNAT() {
		d.blocked = fmt.Sprintf("%s is still in use by VIP %s, and under nat a server's address and port belong to one VIP",
			d.addr, other.v.label)
		return
	}
	id := freeID(b.dips, int(b.lastDIP), b.capacity.DIPs)
	if id == 0 {
		d.blocked = fmt.Sprintf("the target's dip table is full, at %d", b.capacity.DIPs-1)
		return
	}
	d.id, b.lastDIP = pipeline.DIPID(id), pipeline.DIPID(id)
	b.placeDIP(d)
	d.v.replan = true
}

func (b *Balancer) dipFits(d *dip) bool {
	return d.id != 0 && int(d.id) < b.capacity.DIPs && at(b.dips, int(d.id)) == nil &&
		(!d.v.isNAT() || b.natServers[d.addr] == nil)
}

func (b *Balancer) placeDIP(d *dip) {
	b.dips, b.loads = grown(b.dips, int(d.id)), grown(b.loads, int(d.id))
	b.dips[d.id], b.loads[d.id] = d, load{vip: d.v.id}
	if d.v.isNAT() {
		b.natServers[d.addr] = d
	}
	b.unsaved = true
}

func (b *Balancer) freeDIP(d *dip) {
	b.dips[d.id], b.loads[d.id] = nil, load{}
	if b.natServers[d.addr] == d {
		delete(b.natServers, d.addr)
	}
	d.id = 0
	b.unsaved = true
}
