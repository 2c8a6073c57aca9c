package planner

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/core/bins"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Forecast is what a configuration would do to one VIP.
type Forecast struct {
	VIP     string
	Bins    int    // that would change server
	Pins    int    // that their connections would take
	Cut     int    // connections of servers that would be set down
	Refusal string // why a change would not be made, if so
	NoRoom  bool   // the refusal is that its bins would never fit
}

// Preview says what a configuration would do to each of its VIPs, by the
// connections open now. New servers are taken to be reachable and healthy. The
// Planner may be used between forecasts.
func (p *Planner) Preview(c config.Config) iter.Seq[Forecast] {
	return func(yield func(Forecast) bool) {
		matched := p.match(c)
		keeps := map[*VIP]bool{}
		for name, v := range matched {
			keeps[v] = sameShape(v.Config, c.VIPs[name])
		}
		taken := p.rangesOf(func(v *VIP) bool { return keeps[v] })
		for _, name := range slices.Sorted(maps.Keys(c.VIPs)) {
			row, v, f := c.VIPs[name], matched[name], Forecast{VIP: name}
			placed := v != nil && p.Phase(v) != Pending
			if placed && keeps[v] {
				f = p.forecast(v, row, c.Pools[row.Pool])
			} else if base, err := p.findBins(taken, row.Bins); err == nil {
				i, _ := slices.BinarySearchFunc(taken, base, func(r binRange, base int) int { return r.base - base })
				if taken = slices.Insert(taken, i, binRange{base, row.Bins}); placed && !p.isEmpty(v) {
					f.Refusal = p.refusal(v, row)
				}
			} else if p.binLimit() > 0 {
				f.Refusal, f.NoRoom = err.Error(), true
			}
			if !yield(f) {
				return
			}
		}
	}
}

func (p *Planner) forecast(v *VIP, row config.VIP, pool config.Pool) Forecast {
	f := Forecast{VIP: row.Name}
	rows := make(map[netip.AddrPort]config.DIP, len(pool.DIPs))
	for _, r := range pool.DIPs {
		rows[serverAddress(row, r)] = r
	}
	var shares []share
	cut := map[pipeline.DIPID]bool{}
	for _, d := range v.Servers {
		would := *d
		would.row, would.listed = rows[d.Addr]
		would.admitted = true
		delete(rows, d.Addr)
		s := share{id: d.ID, addr: d.Addr}
		if would.eligible() {
			s.weight = uint64(would.row.Weight)
		}
		if would.row.AdminStatus == config.AdminDown && d.ID != 0 {
			cut[d.ID] = true
			f.Cut += p.host.Pins(d.ID)
		}
		shares = append(shares, s)
	}
	for _, r := range pool.DIPs {
		addr := serverAddress(row, r)
		if _, isNew := rows[addr]; isNew && (desiredServer{row: r, listed: true}).wanted() {
			shares = append(shares, share{addr: addr, weight: uint64(r.Weight)})
		}
	}

	owners, next := p.assign(v, shares, row.BinSelection)
	for i, to := range next {
		if to == owners[i] {
			continue
		}
		f.Bins++
		bin := v.Base + pipeline.BinID(i)
		if n := p.host.Bin(bin); cut[n.Owner] {
			f.Cut += p.host.Load(v, bin).Connections
		} else if to != bins.None && !p.isFree(n) {
			f.Pins += p.host.Load(v, bin).Connections
		}
	}
	return f
}

// Cheapest returns the n active servers of a pool whose bins cost least to move,
// as the bin_selection of each VIP that uses the pool ranks them.
func (p *Planner) Cheapest(pool string, n int) ([]string, error) {
	costs := map[string]float64{}
	for _, v := range p.placed {
		if !v.listed || v.Config.Pool != pool {
			continue
		}
		for _, d := range v.Servers {
			if d.Weight > 0 && d.wanted() {
				costs[d.row.Name] += 0
			}
		}
		for bin := v.Base; bin < v.End(); bin++ {
			if d := p.Server(p.host.Bin(bin).Owner); d != nil && d.Weight > 0 && d.wanted() {
				costs[d.row.Name] += p.cost(v, bin, v.Config.BinSelection)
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
