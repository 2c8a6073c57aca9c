package core

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core/bins"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Preview says what a configuration would do to each of its VIPs, by the
// connections open now. New servers are taken to be reachable and healthy. The
// Balancer may be used between forecasts.
func (b *Balancer) Preview(c config.Config) iter.Seq[Forecast] {
	return func(yield func(Forecast) bool) {
		matched := b.match(c)
		for _, name := range slices.Sorted(maps.Keys(c.VIPs)) {
			row, v, f := c.VIPs[name], matched[name], Forecast{VIP: name}
			switch {
			case !b.adopted || v == nil || at(b.byID, int(v.id)) != v:
			case sameShape(v.config, row):
				f = b.forecast(v, row, c.Pools[row.Pool])
			case !v.empty():
				f.Refusal = refusal(v, row)
			}
			if !yield(f) {
				return
			}
		}
	}
}

func (b *Balancer) forecast(v *vip, row config.VIP, pool config.Pool) Forecast {
	f := Forecast{VIP: row.Name}
	rows := make(map[netip.AddrPort]config.DIP, len(pool.DIPs))
	for _, r := range pool.DIPs {
		rows[serverAddress(row, r)] = r
	}
	var members []member
	cut := map[pipeline.DIPID]bool{}
	for _, d := range v.dips {
		would := *d
		would.row, would.listed = rows[d.addr]
		would.admitted = true
		delete(rows, d.addr)
		m := member{id: d.id, addr: d.addr}
		if would.eligible() {
			m.weight = uint64(would.row.Weight)
		}
		if would.row.AdminStatus == config.AdminDown {
			cut[d.id] = true
			f.Cut += int(b.loadOf(d).entries)
		}
		members = append(members, m)
	}
	for _, r := range pool.DIPs {
		addr := serverAddress(row, r)
		if _, isNew := rows[addr]; isNew && (wish{row: r, listed: true}).wanted() {
			members = append(members, member{addr: addr, weight: uint64(r.Weight)})
		}
	}

	owners, next := b.assign(v, members, row.BinSelection)
	for i, to := range next {
		bin := v.base + pipeline.BinID(i)
		if to == owners[i] {
			continue
		}
		f.Bins++
		if n := b.note(bin); to != bins.None && !b.rewritesAtOnce(n) && !cut[n.dip] {
			f.Pins += b.need(v, bin)
		}
	}
	return f
}

// Cheapest returns the n active servers of a pool whose bins cost least to move,
// as the bin_selection of each VIP that uses the pool ranks them.
func (b *Balancer) Cheapest(now time.Duration, pool string, n int) ([]string, error) {
	b.advance(now)
	costs := map[string]float64{}
	for _, v := range b.placed {
		if !v.listed || v.config.Pool != pool {
			continue
		}
		for _, d := range v.dips {
			if d.weight > 0 && d.wanted() {
				costs[d.row.Name] += 0
			}
		}
		for bin := v.base; bin < v.end(); bin++ {
			if d := b.dips[b.note(bin).dip]; d != nil && d.weight > 0 && d.wanted() {
				costs[d.row.Name] += b.cost(v, bin, v.config.BinSelection)
			}
		}
	}
	if n < 1 || n >= len(costs) {
		return nil, fmt.Errorf("cannot drain %d of the %d active servers of pool %s: at least one has to go, and one to stay", n, len(costs), pool)
	}
	return slices.SortedFunc(maps.Keys(costs), func(a, b string) int {
		return cmp.Or(cmp.Compare(costs[a], costs[b]), cmp.Compare(a, b))
	})[:n], nil
}
