package core

import (
	"cmp"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// service is the connections' side of a VIP that has a place in the target.
type service struct {
	// What learning reads comes first, to share cache lines.
	base      pipeline.BinID
	count     uint32
	rest      tick.Tick // how long the sweep may leave expired entries in its bins
	policy    tracker.Policy
	states    [tracker.NumStates]int // the first counts nothing
	lifetimes tracker.Lifetimes

	vip            *planner.VIP
	relearnTimeout time.Duration
	// spent is, for each bin, the share of the mean lifetime that its connections had used up at its last sweep.
	spent []float32

	untracked, uncounted int // bins
	restoring            int // pins that an empty target is still to be given

	moveAt   time.Duration // no bin starts to move before this
	reviewAt time.Duration // when those that wait are next looked at
	movedAt  time.Duration // when one last changed server
	waiting  obstacles
}

func (s *service) connections() (total int) {
	for _, n := range s.states[1:] {
		total += n
	}
	return total
}

// A busy bin always has a closed entry about to expire. The sweep leaves it alone
// until about one in restShare has, but only a tick for every restEntries that it holds.
const (
	restShare   = 8
	restEntries = 16
	maxRest     = 12 * time.Second
)

func (s *service) measure(now time.Duration) {
	mean := s.lifetimes.Fold(now, s.vip.MeanLifetime)
	s.vip.MeanLifetime, s.policy.MeanLifetime = mean, mean
	s.rest = min(tick.Up(mean)/restShare, tick.Tick(s.connections()/int(s.count)/restEntries), tick.Down(maxRest))
}

// serviceOf returns the service that has a VIP id and a bin, or nil.
func (b *Balancer) serviceOf(id pipeline.VIPID, bin pipeline.BinID) *service {
	if int(id) < len(b.services) {
		if s := b.services[id]; s != nil && uint32(bin-s.base) < s.count {
			return s
		}
	}
	return nil
}

func (b *Balancer) serviceAt(bin pipeline.BinID) *service { return b.serviceOf(b.bin(bin).VIP, bin) }

// setPolicy follows the configuration. New timeouts apply to the entries that there are.
func (b *Balancer) setPolicy(s *service) {
	c := &s.vip.Config
	policy := tracker.Policy{
		Direct: c.ReturnPath == config.ReturnDirect, NAT: c.Mode == config.ModeNAT, Hashed: c.Address.Is6(), Unordered: b.log.Sources() > 1,
		SYNWindow: b.timers.SYNWindow, SYNACKTimeout: b.timers.SYNACK, Linger: b.timers.Linger,
		HalfClose: c.HalfCloseTimeout, Idle: c.IdleTimeout, MeanLifetime: s.vip.MeanLifetime,
	}
	relearnTimeout := cmp.Or(c.RelearnTimeout, c.IdleTimeout)
	if policy == s.policy && relearnTimeout == s.relearnTimeout {
		return
	}
	s.policy, s.relearnTimeout = policy, relearnTimeout
	for bin := s.base; bin < s.vip.End(); bin++ {
		b.bin(bin).SweepAt = 0
	}
	b.newTimeouts = true
}

// plannerHost is the planner's view of the rest.
type plannerHost struct{ *Balancer }

func (b plannerHost) Bin(id pipeline.BinID) *binstate.Bin { return b.bin(id) }
func (b plannerHost) Pins(id pipeline.DIPID) int          { return len(b.pins.With(pins.Action(id))) }
func (b plannerHost) ClearBin(id pipeline.BinID)          { b.clearBin(id) }

func (b plannerHost) Intent(id pipeline.BinID) planner.Intent {
	i := b.mover.Intent(id)
	return planner.Intent{Hold: i.Hold, Listen: b.listen.On(id), Moving: i.Moving, Rewrite: i.Rewrite, To: i.To}
}

func (b plannerHost) Usage(v *planner.VIP) planner.Usage {
	s := b.services[v.ID]
	return planner.Usage{
		Connections: s.connections(), Untracked: s.untracked,
		// A target that comes back with too small an MCT is served without the pins that do not fit.
		Preparing: s.uncounted > 0 || s.restoring > 0 && b.pins.Fits(b.now, true),
	}
}

func (b plannerHost) Load(v *planner.VIP, id pipeline.BinID) planner.Load {
	return planner.Load{Connections: b.unpinned(id), Remaining: float64(1 - b.services[v.ID].spent[id-v.Base])}
}

// Placed decides how far the state of each of a VIP's bins can be trusted.
func (b plannerHost) Placed(v *planner.VIP) {
	s := &service{base: v.Base, count: v.Count, vip: v, spent: make([]float32, v.Count)}
	b.services = append(b.services, make([]*service, max(int(v.ID)+1-len(b.services), 0))...)
	b.services[v.ID] = s
	b.setPolicy(s)
	header := b.table.Header()
	header[headerBins] = max(header[headerBins], uint64(v.End()))
	for bin := v.Base; bin < v.End(); bin++ {
		n := b.bin(bin)
		missed := n.Is(binstate.Missed | binstate.Missing) // the list of what is missing is gone
		if !v.Live() || !n.Is(binstate.Counted) || !b.log.Continues() {
			// Either the target or the table has started again, and events went with it.
			missed = missed || v.Exposed() && (!v.Live() || n.Owner != 0)
			n.Set(binstate.Counted, false)
			s.uncounted++
		}
		if n.Set(binstate.Missed|binstate.Missing, false); missed {
			b.markUntracked(s, n, binstate.Missed)
		}
		n.LastLoss = b.tick + 1 // a loss may have been known only to the last process
		b.log.Audit(bin)
	}
}

func (b plannerHost) Freed(v *planner.VIP) {
	for bin := v.Base; bin < v.End(); bin++ {
		b.clearBin(bin)
		b.log.Reset(bin)
		b.listen.Drop(bin)
	}
	if b.sweep.s == b.services[v.ID] {
		b.sweep.s = nil
	}
	b.services[v.ID] = nil
}

func (b plannerHost) Reconfigured(v *planner.VIP) { b.setPolicy(b.services[v.ID]) }

func (b plannerHost) Replanned(v *planner.VIP) {
	s := b.services[v.ID]
	s.moveAt, s.reviewAt, b.moves.reviewAt = 0, 0, 0
}

func (b plannerHost) Cut(id pipeline.DIPID) {
	for _, r := range b.pins.With(pins.Action(id)) {
		b.pins.Schedule(r, 0)
	}
}
