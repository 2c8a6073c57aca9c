package core

import (
	"iter"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// named returns the VIP of that name, if it has a place in the target.
func (b *Balancer) named(name string) *service {
	for _, v := range b.plan.Placed() {
		if v.Label == name && b.plan.Phase(v) != planner.Removing {
			return b.services[v.ID]
		}
	}
	return nil
}

func (b *Balancer) serverLabel(id pipeline.DIPID) string {
	if d := b.plan.Server(id); d != nil {
		return d.Label
	}
	return ""
}

func (b *Balancer) describe(c *conn) Connection {
	e := c.entry()
	out := Connection{
		VIP: c.s.vip.Label, Sig: c.sig, Bin: int(c.bin - c.s.base), Client: c.sig.AddrPort(),
		DIP: b.serverLabel(c.server()), State: e.State(), Age: e.Age(b.tick).Duration(),
	}
	if c.s.policy.Hashed {
		out.Client = netip.AddrPortFrom(netip.Addr{}, out.Client.Port())
	}
	if r := b.record(c); r != nil && r.Have.Steers() {
		out.Pinned, out.PinnedFor = true, b.now-r.Since
	}
	return out
}

// Pins returns up to limit of the pinned connections. Those that it returns tend to go
// on being returned while they stay pinned.
func (b *Balancer) Pins(now time.Duration, limit int) (out []Connection) {
	b.advance(now)
	for r := range b.pins.Pinned {
		if len(out) == limit {
			break
		}
		c := b.find(r.Sig, r.Bin)
		out = append(out, b.describe(&c))
	}
	return out
}

// Connections returns a page of a VIP's entries. The table may change between pages.
func (b *Balancer) Connections(now time.Duration, vip string, from Cursor) (page []Connection, next Cursor, done bool) {
	const pageSize = 1024
	b.advance(now)
	s := b.named(vip)
	if s == nil {
		return nil, from, true
	}
	for next = from; next.bin < int(s.count) && len(page) < pageSize; {
		var end bool
		next.at, end = b.scan(s, s.base+pipeline.BinID(next.bin), next.at, func(c *conn) bool {
			page = append(page, b.describe(c))
			return true
		})
		if end {
			next = Cursor{bin: next.bin + 1}
		}
	}
	return page, next, next.bin >= int(s.count)
}

// Lookup returns a client's entry.
func (b *Balancer) Lookup(now time.Duration, vip string, client netip.AddrPort) (Connection, bool) {
	b.advance(now)
	s := b.named(vip)
	if s == nil {
		return Connection{}, false
	}
	sig := pipeline.Sign(s.vip.ID, client)
	c := b.find(sig, sig.Bin(s.base, s.count))
	if c.slot == nil {
		return Connection{}, false
	}
	return b.describe(&c), true
}

// Bins describes each of a VIP's bins.
func (b *Balancer) Bins(now time.Duration, vip string) []BinStatus {
	b.advance(now)
	s := b.named(vip)
	if s == nil {
		return nil
	}
	out := make([]BinStatus, s.count)
	for i := range out {
		bin := s.base + pipeline.BinID(i)
		n := b.bin(bin)
		_, pinned := b.pins.InBin(bin)
		out[i] = BinStatus{
			Index: i, ID: bin, DIP: b.serverLabel(n.Owner), Connections: pinned + b.unpinned(bin), Pinned: pinned,
			Incomplete: n.Is(binstate.Untracked), Diverted: b.mover.Diverted(bin),
			Relearning: n.Is(binstate.Listening), RelearnLeft: b.relearnLeft(s, bin),
		}
		if want := s.vip.Want(bin); want != n.Owner {
			out[i].MovingTo = b.serverLabel(want)
		}
	}
	return out
}

// Installed yields what the target has confirmed that it holds, the pins in no order.
// The Balancer may be used between entries; one that changes meanwhile may be left out.
func (b *Balancer) Installed() iter.Seq[pipeline.Entry] {
	return func(yield func(pipeline.Entry) bool) {
		for e := range b.plan.Installed {
			if !yield(e) {
				return
			}
		}
		for r := range b.pins.Installed {
			if !yield(pipeline.Pin{Sig: r.Sig, DIP: pipeline.DIPID(r.Have)}) {
				return
			}
		}
	}
}

// Preview says what a configuration would do to each of its VIPs, by the
// connections open now. The Balancer may be used between forecasts.
func (b *Balancer) Preview(c config.Config) iter.Seq[Forecast] { return b.plan.Preview(c) }

// Cheapest returns the n active servers of a pool whose bins cost least to move.
func (b *Balancer) Cheapest(now time.Duration, pool string, n int) ([]string, error) {
	b.advance(now)
	return b.plan.Cheapest(pool, n)
}
