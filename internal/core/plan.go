package core

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/bins"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// replanInterval is how often an update that cannot go on chooses its bins again.
const replanInterval = 500 * time.Millisecond

// plan is where a VIP's bins are to go.
type plan struct {
	bins []binPlan
	todo []pipeline.BinID // has every bin whose want is not its server
	left int              // how many those are

	replan    bool
	reweighed bool // the next plan begins a new update
	planned   time.Duration
	moveAt    time.Duration // no bin starts to move before this
	wait      obstacles

	update UpdateStatus
	begun  time.Duration
}

type binPlan struct {
	want pipeline.DIPID
	pins int32
	// spent is the share of the VIP's mean lifetime that the bin's connections had
	// used up, on average, at its last sweep.
	spent float32
}

// member is a server as the sharing of bins sees it.
type member struct {
	id     pipeline.DIPID // zero for one that a forecast adds
	addr   netip.AddrPort
	weight uint64
}

// assign returns each bin's present and future owner, as indexes into members.
func (b *Balancer) assign(v *vip, members []member, selection config.Selection) (owners, next []int) {
	servers := make([]bins.Server, len(members))
	index := make(map[pipeline.DIPID]int, len(members))
	for i, m := range members {
		servers[i] = bins.Server{Key: serverKey(m.addr), Weight: m.weight}
		index[m.id] = i
	}
	index[0] = bins.None
	owners = make([]int, v.count)
	for i := range owners {
		owners[i] = index[b.note(v.base+pipeline.BinID(i)).dip]
	}
	if selection == config.SelectConsistent {
		return owners, bins.Consistent(len(owners), servers)
	}
	return owners, bins.Assign(owners, servers, func(i int) float64 {
		return b.cost(v, v.base+pipeline.BinID(i), selection)
	})
}

// serverKey must stay as it is, or switches with bin_selection = consistent disagree.
func serverKey(addr netip.AddrPort) uint64 {
	a := addr.Addr().As16()
	return bins.Hash(bins.Hash(binary.BigEndian.Uint64(a[:8]), binary.BigEndian.Uint64(a[8:])), uint64(addr.Port()))
}

func (v *vip) longLived() bool { return v.lifetimes.mean >= longLived }

// cost ranks a bin for moving, cheapest first. An incomplete bin comes last.
func (b *Balancer) cost(v *vip, bin pipeline.BinID, selection config.Selection) float64 {
	const incompleteCost = 1 << 40
	cost := float64(b.need(v, bin))
	switch {
	case selection == config.SelectRandom:
		cost = float64(bins.Hash(b.options.Seed+uint64(v.update.Serial), uint64(bin)) >> 44)
	case selection == config.SelectLifetime, selection != config.SelectFewest && v.longLived():
		// The paper's Algorithm 2: the time that the pins would stay, in mean lifetimes.
		cost *= float64(1 - v.bin(bin).spent)
	}
	if b.note(bin).is(binIncomplete) {
		cost += incompleteCost
	}
	return cost
}

// makePlan shares the bins by the present weights, from where they are now.
func (b *Balancer) makePlan(v *vip) {
	var members []member
	for _, d := range v.dips {
		if d.id != 0 {
			members = append(members, member{d.id, d.addr, d.weight})
		}
	}
	_, next := b.assign(v, members, v.config.BinSelection)
	wasMoving := v.left > 0
	v.todo = v.todo[:0]
	for i, owner := range next {
		bin := v.base + pipeline.BinID(i)
		n, p := b.note(bin), v.bin(bin)
		if p.want = 0; owner != bins.None {
			p.want = members[owner].id
		}
		if p.want != n.dip {
			v.todo = append(v.todo, bin)
		}
		if !n.is(binInstalled) || p.want != n.dip && b.rewritesAtOnce(n) {
			b.queueBin(v, bin)
		}
	}
	b.scanned += binCost * len(next)

	v.left = len(v.todo)
	switch {
	case v.left > 0 && (v.reweighed || !wasMoving):
		v.update, v.begun = UpdateStatus{Serial: v.update.Serial + 1}, b.now
		v.wait, v.moveAt = obstacles{}, 0
	case v.left == 0 && wasMoving:
		b.endUpdate(v)
	}
	if v.left > 0 && !slices.Contains(b.moving, v) {
		b.moving = append(b.moving, v)
	}
	v.replan, v.reweighed, v.planned = false, false, b.now
}

func (b *Balancer) endUpdate(v *vip) {
	v.update.Duration, v.todo, v.wait = b.now-v.begun, nil, obstacles{}
	b.wake(v)
}

// rewritesAtOnce reports whether a bin has no server whose connections are worth keeping.
func (b *Balancer) rewritesAtOnce(n *note) bool { return n.dip == 0 || b.loads[n.dip].cut }
