package planner

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// ids is who has which id, range of bins and address in the target.
type ids struct {
	capacity pipeline.Capacity

	byID       []*VIP
	placed     []*VIP // sorted by base
	binsPlaced int
	addresses  map[netip.AddrPort]*VIP

	servers    []*Server // by id
	natServers map[netip.AddrPort]*Server

	// Ids are handed out in turn, so that one is reused as late as can be.
	lastVIP pipeline.VIPID
	lastDIP pipeline.DIPID
}

// VIPFrom returns the first VIP that has the bin or a later one, going round.
func (p *Planner) VIPFrom(bin pipeline.BinID) *VIP {
	i, _ := slices.BinarySearchFunc(p.placed, bin, func(v *VIP, bin pipeline.BinID) int { return cmp.Compare(v.End()-1, bin) })
	return p.placed[i%len(p.placed)]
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

func (p *Planner) binLimit() int { return min(p.capacity.Bins, pipeline.MaxBins) }

// NoRoom is why a VIP cannot have its bins, however long it waits.
type NoRoom struct{ Bins, Longest, Free int }

func (e NoRoom) Error() string {
	return fmt.Sprintf("the target's ecmp table has no room for %d bins in a row: %d are free, and at most %d of them together; "+
		"give the VIP that many, or delete another and add it again", e.Bins, e.Free, e.Longest)
}

// binRange is bins in a row.
type binRange struct{ base, count int }

// findBins returns the start of the first free range that is long enough, given those that are taken, in order.
func (p *Planner) findBins(taken []binRange, bins int) (int, error) {
	base, lack := 0, NoRoom{Bins: bins}
	for _, r := range append(slices.Clip(taken), binRange{base: p.binLimit()}) {
		if r.base-base >= bins {
			return base, nil
		}
		lack.Longest, lack.Free, base = max(lack.Longest, r.base-base), lack.Free+r.base-base, r.base+r.count
	}
	return 0, lack
}

func (p *Planner) rangesOf(keep func(*VIP) bool) (taken []binRange) {
	for _, v := range p.placed {
		if keep(v) {
			taken = append(taken, binRange{int(v.Base), int(v.Count)})
		}
	}
	return taken
}

// admitVIP gives a VIP its id and bins, or says in blocked why not.
func (p *Planner) admitVIP(v *VIP) bool {
	v.blocked = nil
	if other := p.addresses[v.address()]; other != nil {
		if !other.removing {
			v.blocked = fmt.Errorf("%s is still in use by VIP %s", v.address(), other.Label)
		}
		return false
	}
	id := freeID(p.byID, int(p.lastVIP), p.capacity.VIPs)
	if id == 0 {
		v.blocked = fmt.Errorf("the target's vip table is full, at %d", len(p.placed))
		return false
	}
	base, err := p.findBins(p.rangesOf(func(*VIP) bool { return true }), v.Config.Bins)
	if err != nil {
		staying := p.rangesOf(func(other *VIP) bool { return other.listed && !other.removing })
		if _, v.blocked = p.findBins(staying, v.Config.Bins); v.blocked == nil {
			v.blocked = fmt.Errorf("its %d bins fit in the target's ecmp table once the deleted VIPs have drained", v.Config.Bins)
		}
		return false
	}

	v.ID, v.Base, v.Count = pipeline.VIPID(id), pipeline.BinID(base), uint32(v.Config.Bins)
	p.lastVIP = v.ID
	p.placeVIP(v)
	for bin := v.Base; bin < v.End(); bin++ {
		*p.host.Bin(bin) = binstate.Bin{VIP: v.ID}
	}
	p.work += int(v.Count)
	p.host.Placed(v)
	return true
}

// fits reports whether the id, bins and address that a VIP already has are free.
func (p *Planner) fits(v *VIP) bool {
	if v.ID == 0 || int(v.ID) >= p.capacity.VIPs || v.Count == 0 || int(v.Base)+int(v.Count) > p.binLimit() ||
		at(p.byID, int(v.ID)) != nil || p.addresses[v.address()] != nil {
		return false
	}
	if len(p.placed) == 0 {
		return true
	}
	next := p.VIPFrom(v.Base)
	return next.End() <= v.Base || next.Base >= v.End()
}

func (p *Planner) placeVIP(v *VIP) {
	p.byID = grown(p.byID, int(v.ID))
	p.byID[v.ID], p.addresses[v.address()] = v, v
	i, _ := slices.BinarySearchFunc(p.placed, v, func(a, b *VIP) int { return cmp.Compare(a.Base, b.Base) })
	p.placed = slices.Insert(p.placed, i, v)
	p.binsPlaced += int(v.Count)
	v.plan, v.missing = plan{want: make([]pipeline.DIPID, v.Count), replan: true, begun: v.begun}, int(v.Count)
	p.unsaved = true
}

// freeVIP forgets a VIP of which the target has nothing left.
func (p *Planner) freeVIP(v *VIP) {
	p.host.Freed(v)
	p.byID[v.ID] = nil
	delete(p.addresses, v.address())
	p.binsPlaced -= int(v.Count)
	isIt := func(other *VIP) bool { return other == v }
	p.placed, p.vips = slices.DeleteFunc(p.placed, isIt), slices.DeleteFunc(p.vips, isIt)
	p.unsaved = true
}

// admitDIP gives a server its id, or says in blocked why not.
func (p *Planner) admitDIP(d *Server) {
	d.blocked = ""
	if other := p.natServers[d.Addr]; other != nil && d.vip.isNAT() {
		d.blocked = fmt.Sprintf("%s is still in use by VIP %s, and under nat a server's address and port belong to one VIP",
			d.Addr, other.vip.Label)
		return
	}
	id := freeID(p.servers, int(p.lastDIP), p.capacity.DIPs)
	if id == 0 {
		d.blocked = fmt.Sprintf("the target's dip table is full, at %d", p.capacity.DIPs-1)
		return
	}
	d.ID, p.lastDIP = pipeline.DIPID(id), pipeline.DIPID(id)
	p.placeDIP(d)
	d.vip.replan = true
}

func (p *Planner) dipFits(d *Server) bool {
	return d.ID != 0 && int(d.ID) < p.capacity.DIPs && at(p.servers, int(d.ID)) == nil &&
		(!d.vip.isNAT() || p.natServers[d.Addr] == nil)
}

func (p *Planner) placeDIP(d *Server) {
	p.servers = grown(p.servers, int(d.ID))
	p.servers[d.ID] = d
	if d.vip.isNAT() {
		p.natServers[d.Addr] = d
	}
	p.unsaved = true
}

func (p *Planner) freeDIP(d *Server) {
	p.servers[d.ID] = nil
	if p.natServers[d.Addr] == d {
		delete(p.natServers, d.Addr)
	}
	d.ID = 0
	p.unsaved = true
}
