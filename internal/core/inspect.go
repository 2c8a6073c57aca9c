package core

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// named returns the VIP of that name, if it has a place in the target.
func (b *Balancer) named(name string) *vip {
	for _, v := range b.placed {
		if v.label == name && !v.dismantling {
			return v
		}
	}
	return nil
}

func (b *Balancer) dipLabel(id pipeline.DIPID) string {
	if d := b.dips[id]; d != nil {
		return d.label
	}
	return ""
}

func (b *Balancer) describe(c *conn) Connection {
	out := Connection{VIP: c.v.label, Sig: c.sig, Bin: int(c.bin - c.v.base), Client: c.sig.AddrPort(), State: Active}
	if c.v.hashed {
		out.Client = netip.AddrPortFrom(netip.Addr{}, out.Client.Port())
	}
	if c.slot != nil {
		m := c.meta()
		out.DIP, out.State, out.Age = b.dipLabel(c.dip()), m.state(), m.age(b.tick).duration()
		if !m.is(tracked) {
			return out
		}
	}
	if p := b.pins[c.sig]; p.have.pins() {
		out.DIP, out.Pinned, out.PinnedFor = b.dipLabel(pipeline.DIPID(p.have)), true, b.now-p.since
	}
	return out
}

// Pins returns up to limit of the pinned connections. Those that it returns go
// on being returned while they stay pinned.
func (b *Balancer) Pins(now time.Duration, limit int) []Connection {
	b.advance(now)
	out := make([]Connection, min(limit, len(b.inForce)))
	for i, p := range b.inForce[:len(out)] {
		c := b.find(p.v, p.bin, p.sig)
		out[i] = b.describe(&c)
	}
	return out
}

// Connections returns a page of a VIP's entries. The table may change between pages.
func (b *Balancer) Connections(now time.Duration, vip string, from Cursor) (page []Connection, next Cursor, done bool) {
	const pageSize = 1024
	b.advance(now)
	v := b.named(vip)
	if v == nil {
		return nil, from, true
	}
	for next = from; next.bin < int(v.count) && len(page) < pageSize; {
		var end bool
		next.at, end = b.scan(v, v.base+pipeline.BinID(next.bin), next.at, func(c *conn) bool {
			page = append(page, b.describe(c))
			return true
		})
		if end {
			next = Cursor{bin: next.bin + 1}
		}
	}
	return page, next, next.bin >= int(v.count)
}

// Lookup returns a client's entry.
func (b *Balancer) Lookup(now time.Duration, vip string, client netip.AddrPort) (Connection, bool) {
	b.advance(now)
	v := b.named(vip)
	if v == nil {
		return Connection{}, false
	}
	sig := pipeline.Sign(v.id, client)
	c := b.find(v, sig.Bin(v.base, v.count), sig)
	if c.slot == nil {
		return Connection{}, false
	}
	return b.describe(&c), true
}

// Bins describes each of a VIP's bins.
func (b *Balancer) Bins(now time.Duration, vip string) []BinStatus {
	b.advance(now)
	v := b.named(vip)
	if v == nil {
		return nil
	}
	out := make([]BinStatus, v.count)
	for i, p := range v.bins {
		bin := v.base + pipeline.BinID(i)
		n := b.note(bin)
		out[i] = BinStatus{
			Index: i, ID: bin, DIP: b.dipLabel(n.dip), Connections: b.table.Len(uint32(bin)), Pinned: int(p.pins),
			Incomplete: n.is(binIncomplete), Relearning: n.is(binRelearn), RelearnLeft: b.relearnLeft(v, bin),
		}
		if p.want != n.dip {
			out[i].MovingTo = b.dipLabel(p.want)
		}
	}
	return out
}
