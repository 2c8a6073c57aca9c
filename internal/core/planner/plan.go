package planner

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/bins"
	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

const (
	// replanInterval is how often an update that is stuck chooses its bins again, and
	// replanPerBin how much less often for each bin.
	replanInterval = 500 * time.Millisecond
	replanPerBin   = 100 * time.Microsecond
	// LongLived is the mean lifetime from which bin_selection = auto weighs how
	// long connections have left, and not only how many there are.
	LongLived = 30 * time.Second
)

// plan is where a VIP's bins are to go.
type plan struct {
	want []pipeline.DIPID // by bin
	todo []pipeline.BinID // has every bin that takes a move to get there
	left int              // bins whose server is not the wanted one

	replan    bool
	reweighed bool // the next plan begins a new update
	stuck     bool
	planned   time.Duration
	begun     time.Duration
}

// Update describes a VIP's latest change of bins.
type Update struct {
	Serial       int // how many updates have begun
	BinsMoved    int
	BinsLeft     int // that still send new connections to the wrong server
	BinsDiverted int // that do not, and have yet to move
	Pinned       int
	Rounds       int // the most that any batch of bins took before its hold
	HeldSYNs     int
	Duration     time.Duration
}

// Want returns the server that a bin is to have.
func (v *VIP) Want(bin pipeline.BinID) pipeline.DIPID { return v.want[bin-v.Base] }

// Left returns the number of bins that do not have it.
func (v *VIP) Left() int { return v.left }

// SetStuck says whether the bins that are left wait for something that others might not.
func (v *VIP) SetStuck(stuck bool) { v.stuck = stuck }

// Moving returns the VIPs that have bins left.
func (p *Planner) Moving() []*VIP {
	p.moving = slices.DeleteFunc(p.moving, func(v *VIP) bool { return v.left == 0 })
	return p.moving
}

// Todo returns the bins that have to be moved with their connections.
func (p *Planner) Todo(v *VIP) []pipeline.BinID {
	v.todo = slices.DeleteFunc(v.todo, func(bin pipeline.BinID) bool { return v.Want(bin) == p.host.Bin(bin).Owner })
	return v.todo
}

// MustMove reports whether a bin is to be moved with its connections, and its new server is ready.
func (p *Planner) MustMove(v *VIP, bin pipeline.BinID) bool {
	n, want := p.host.Bin(bin), v.Want(bin)
	return v.Live() && want != n.Owner && !p.isFree(n) && p.IsReady(want) && (want == 0 || p.servers[want].Weight > 0)
}

// share is a server as the sharing of bins sees it.
type share struct {
	id     pipeline.DIPID // zero for one that a forecast adds
	addr   netip.AddrPort
	weight uint64
}

// assign returns each bin's present and future owner, as indexes into shares.
func (p *Planner) assign(v *VIP, shares []share, selection config.Selection) (owners, next []int) {
	servers := make([]bins.Server, len(shares))
	index := make(map[pipeline.DIPID]int, len(shares))
	for i, s := range shares {
		servers[i] = bins.Server{Key: serverKey(s.addr), Weight: s.weight}
		index[s.id] = i
	}
	index[0] = bins.None
	owners = make([]int, v.Count)
	for i := range owners {
		owners[i] = index[p.host.Bin(v.Base+pipeline.BinID(i)).Owner]
	}
	if selection == config.SelectConsistent {
		return owners, bins.Consistent(len(owners), servers)
	}
	return owners, bins.Assign(owners, servers, func(i int) float64 {
		return p.cost(v, v.Base+pipeline.BinID(i), selection)
	})
}

// serverKey must stay as it is, or switches with bin_selection = consistent disagree.
func serverKey(addr netip.AddrPort) uint64 {
	a := addr.Addr().As16()
	return bins.Hash(bins.Hash(binary.BigEndian.Uint64(a[:8]), binary.BigEndian.Uint64(a[8:])), uint64(addr.Port()))
}

// cost ranks a bin for moving, cheapest first. Untracked bins come last, and of
// those the ones that are diverted already come first.
func (p *Planner) cost(v *VIP, bin pipeline.BinID, selection config.Selection) float64 {
	const untrackedCost = 1 << 40
	load := p.host.Load(v, bin)
	cost := float64(load.Connections)
	switch {
	case selection == config.SelectRandom:
		cost = float64(bins.Hash(p.seed+uint64(v.Update.Serial), uint64(bin)) >> 44)
	case selection == config.SelectLifetime, selection != config.SelectFewest && v.MeanLifetime >= LongLived:
		// The paper's Algorithm 2: the time that the pins would stay, in mean lifetimes.
		cost *= load.Remaining
	}
	if n := p.host.Bin(bin); n.Is(binstate.Untracked) && n.Is(binstate.Held) {
		cost += untrackedCost / 2
	} else if n.Is(binstate.Untracked) {
		cost += untrackedCost
	}
	return cost
}

// makePlan shares the bins by the present weights, from where they are now.
func (p *Planner) makePlan(v *VIP) {
	var shares []share
	for _, d := range v.Servers {
		if d.ID != 0 {
			shares = append(shares, share{d.ID, d.Addr, d.Weight})
		}
	}
	_, next := p.assign(v, shares, v.Config.BinSelection)
	wasMoving := v.left > 0
	v.todo, v.left = nil, 0
	for i, owner := range next {
		if v.want[i] = 0; owner != bins.None {
			v.want[i] = shares[owner].id
		}
		bin := v.Base + pipeline.BinID(i)
		n := p.host.Bin(bin)
		differs := v.want[i] != n.Owner
		if differs {
			v.left++
		}
		if differs && !p.isFree(n) {
			v.todo = append(v.todo, bin)
		}
		if !n.Is(binstate.Installed) || differs && p.isFree(n) {
			p.QueueBin(v, bin)
		}
	}
	p.work += len(next)

	switch {
	case v.left > 0 && (v.reweighed || !wasMoving):
		v.Update, v.begun = Update{Serial: v.Update.Serial + 1}, p.now
	case v.left == 0 && wasMoving:
		p.endUpdate(v)
	}
	if v.left > 0 && !slices.Contains(p.moving, v) {
		p.moving = append(p.moving, v)
	}
	v.replan, v.reweighed, v.stuck, v.planned = false, false, false, p.now
	p.host.Replanned(v)
}

// countMove takes a bin's change of server. The plan may have changed since it began.
func (p *Planner) countMove(v *VIP, bin pipeline.BinID, from, to pipeline.DIPID) {
	v.Update.BinsMoved++
	switch v.Want(bin) {
	case to:
		if v.left--; v.left == 0 {
			p.endUpdate(v)
		}
	case from:
		v.left++
		fallthrough
	default:
		v.replan = true
		p.Wake(v)
	}
}

func (p *Planner) endUpdate(v *VIP) {
	v.Update.Duration, v.todo, v.stuck = p.now-v.begun, nil, false
	p.Wake(v)
}
