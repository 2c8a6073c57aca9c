package core

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Configure replaces what is wanted, and with it any update under way. Until the
// first call, the target's tables are left as they are.
func (b *Balancer) Configure(now time.Duration, d Desired) {
	b.advance(now)
	g := d.Config.Global
	all := b.desired == nil || g.TunnelSource != b.global.TunnelSource || g.TunnelMTU != b.global.TunnelMTU
	b.desired = &d
	b.setGlobal(g)
	b.exempts.set(d)
	b.bind()
	if all {
		for _, v := range b.vips {
			b.touch(v)
		}
	}
}

// touch notes that what is wanted of a VIP has changed.
func (b *Balancer) touch(v *vip) {
	v.pending, b.unsaved = true, true
	b.wake(v)
}

// match pairs the configuration's names with the VIPs that there are: by name,
// or else by address, which is a VIP renamed or known only from the target.
func (b *Balancer) match(c config.Config) map[string]*vip {
	byName := make(map[string]*vip, len(c.VIPs))
	for _, v := range b.vips {
		if row, ok := c.VIPs[v.config.Name]; ok && v.listed && !v.dismantling {
			byName[row.Name] = v
		}
	}
	spare := map[netip.AddrPort]*vip{}
	for _, v := range b.vips {
		if byName[v.config.Name] != v && v.id != 0 && !v.dismantling {
			spare[v.address()] = v
		}
	}
	for name, row := range c.VIPs {
		if v := spare[addressOf(row)]; v != nil && byName[name] == nil {
			byName[name] = v
			delete(spare, addressOf(row))
		}
	}
	return byName
}

// bind records what the configuration wants of each VIP and server.
func (b *Balancer) bind() {
	c := b.desired.Config
	matched := b.match(c)
	bound := make(map[*vip]bool, len(c.VIPs))
	for _, name := range slices.Sorted(maps.Keys(c.VIPs)) {
		v := matched[name]
		if v == nil {
			v = &vip{}
			b.vips = append(b.vips, v)
		}
		bound[v] = true
		b.bindVIP(v, c.VIPs[name])
	}

	names := map[string]int{}
	b.vips = slices.DeleteFunc(b.vips, func(v *vip) bool {
		if !bound[v] {
			b.unbindVIP(v)
		}
		gone := !v.listed && v.id == 0
		if !gone {
			names[v.config.Name]++
		}
		return gone
	})
	for _, v := range b.vips {
		if v.label = v.config.Name; !v.listed && names[v.label] > 1 {
			v.label += "@" + v.address().String()
		}
	}
}

func sameShape(a, b config.VIP) bool {
	return addressOf(a) == addressOf(b) && a.Bins == b.Bins && (a.Mode == b.Mode || a.Mode == "")
}

func (b *Balancer) bindVIP(v *vip, row config.VIP) {
	pool := b.desired.Config.Pools[row.Pool]
	inForce, reshape := row, (*config.VIP)(nil)
	if v.id != 0 && !sameShape(v.config, row) {
		reshape = &row
		old := v.config
		inForce.Address, inForce.Port, inForce.Bins = old.Address, old.Port, old.Bins
		if inForce.Mode = old.Mode; old.Mode != row.Mode {
			inForce.VNI, inForce.ReturnPath = old.VNI, old.ReturnPath
		}
	}
	forced, policy := b.desired.ForceVIPs[row.Name], policyOf(pool)
	if !v.listed || v.config != inForce || (v.reshape == nil) != (reshape == nil) || v.forced != forced || v.policy != policy {
		b.touch(v)
	}
	if v.config.BinSelection != row.BinSelection {
		v.replan, v.reweighed = true, true
	}
	v.setConfig(inForce)
	v.listed, v.reshape, v.forced, v.policy = true, reshape, forced, policy

	// The servers of a refused shape may not suit the one in force.
	if reshape == nil || row.Mode == inForce.Mode && row.Address.Is4() == inForce.Address.Is4() {
		b.bindServers(v, pool.DIPs)
	} else {
		b.bindServers(v, v.knownRows(pool.DIPs))
	}
}

func (b *Balancer) unbindVIP(v *vip) {
	forced := b.desired.ForceVIPs[v.config.Name]
	if v.listed || v.forced != forced {
		b.touch(v)
	}
	v.listed, v.reshape, v.forced = false, nil, forced
	b.bindServers(v, nil)
}

// knownRows returns rows for the servers that the VIP already has: the pool's,
// where it still has their address, or else their last.
func (v *vip) knownRows(pool []config.DIP) []config.DIP {
	latest := make(map[netip.AddrPort]config.DIP, len(pool))
	for _, row := range pool {
		latest[serverAddress(v.config, row)] = row
	}
	var rows []config.DIP
	for _, d := range v.dips {
		if row, ok := latest[d.addr]; ok {
			rows = append(rows, row)
		} else if d.listed {
			rows = append(rows, d.row)
		}
	}
	return rows
}

// serverAddress is a server's identity within a VIP. A row that changes it is
// one server drained and another added.
func serverAddress(v config.VIP, row config.DIP) netip.AddrPort {
	if row.Port == 0 {
		return netip.AddrPortFrom(row.Address, v.Port)
	}
	return netip.AddrPortFrom(row.Address, row.Port)
}

func (b *Balancer) bindServers(v *vip, rows []config.DIP) {
	rest := make(map[netip.AddrPort]*dip, len(v.dips))
	for _, d := range v.dips {
		rest[d.addr] = d
	}
	for _, row := range rows {
		addr := serverAddress(v.config, row)
		d, known := rest[addr]
		if !known {
			d = &dip{v: v, addr: addr}
			v.dips = append(v.dips, d)
		}
		if rest[addr] = nil; d != nil {
			b.bindServer(d, row, true)
		}
	}
	retired := false
	v.dips = slices.DeleteFunc(v.dips, func(d *dip) bool {
		if rest[d.addr] == nil {
			return false
		}
		b.bindServer(d, d.row, false)
		retired = true
		return d.id == 0
	})
	if retired {
		labelRetired(v.dips)
	}
}

// labelRetired tells a server that drains from the one that has taken its name.
func labelRetired(dips []*dip) {
	names := make(map[string]int, len(dips))
	for _, d := range dips {
		names[d.row.Name]++
	}
	for _, d := range dips {
		if !d.listed && names[d.row.Name] > 1 {
			d.label = d.row.Name + "@" + d.addr.String()
		}
	}
}

func (b *Balancer) bindServer(d *dip, row config.DIP, listed bool) {
	v, w := d.v, d.wish
	w.row, w.listed = row, listed
	w.forced = b.desired.ForceDIPs[Member{v.config.Pool, row.Name}]

	// A row kept from before a refused shape may have lost its name to another server.
	probed := listed && (v.reshape == nil || slices.Contains(b.desired.Config.Pools[v.config.Pool].DIPs, row))
	if !v.policy.Checked {
		w.verdict, w.failure = unprobed, ""
	} else if h, ok := b.desired.Health[Member{v.config.Name, row.Name}]; ok && probed {
		if w.verdict, w.failure = passed, ""; h.Failed {
			w.verdict, w.failure = failed, h.Reason
		}
	}

	route, known := b.desired.Routes[d.addr.Addr()]
	if route == (Route{}) && v.mode() == pipeline.NextHop {
		route.Unreachable = "no next hop is known, and nexthop mode needs one"
	}
	if route.Unreachable != "" || !known && !listed {
		route.Hop = w.route.Hop
	}
	w.route = route

	changed := w != d.wish
	if d.wish, d.label = w, row.Name; changed {
		b.touch(v)
		if d.eligible() {
			d.draining = 0 // even if it drains again before it is next weighed
		}
	}
}
