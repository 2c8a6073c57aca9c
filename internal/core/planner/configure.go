package planner

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Configure replaces what is wanted, and with it any update under way. Until the
// first call, the target's tables are left as they are.
func (p *Planner) Configure(d Desired) {
	g, last := d.Config.Global, p.desired
	p.desired = &d
	p.exempts.set(d)
	p.bind()
	if last == nil || g.TunnelSource != last.Config.Global.TunnelSource || g.TunnelMTU != last.Config.Global.TunnelMTU {
		for _, v := range p.vips {
			p.touch(v)
		}
	}
}

// touch notes that what is wanted of a VIP has changed.
func (p *Planner) touch(v *VIP) {
	v.pending, p.unsaved = true, true
	p.Wake(v)
}

// match pairs the configuration's names with the VIPs that there are: by name,
// or else by address, which is a VIP renamed or known only from the target.
func (p *Planner) match(c config.Config) map[string]*VIP {
	byName := make(map[string]*VIP, len(c.VIPs))
	for _, v := range p.vips {
		if row, ok := c.VIPs[v.Config.Name]; ok && v.listed && !v.removing {
			byName[row.Name] = v
		}
	}
	spare := map[netip.AddrPort]*VIP{}
	for _, v := range p.vips {
		if byName[v.Config.Name] != v && v.ID != 0 && !v.removing {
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
func (p *Planner) bind() {
	c := p.desired.Config
	matched := p.match(c)
	bound := make(map[*VIP]bool, len(c.VIPs))
	for _, name := range slices.Sorted(maps.Keys(c.VIPs)) {
		v := matched[name]
		if v == nil {
			v = &VIP{}
			p.vips = append(p.vips, v)
		}
		bound[v] = true
		p.bindVIP(v, c.VIPs[name])
	}

	names := map[string]int{}
	p.vips = slices.DeleteFunc(p.vips, func(v *VIP) bool {
		if !bound[v] {
			p.unbindVIP(v)
		}
		gone := !v.listed && v.ID == 0
		if !gone {
			names[v.Config.Name]++
		}
		return gone
	})
	for _, v := range p.vips {
		if v.Label = v.Config.Name; !v.listed && names[v.Label] > 1 {
			v.Label += "@" + v.address().String()
		}
	}
}

func sameShape(a, b config.VIP) bool {
	return addressOf(a) == addressOf(b) && a.Bins == b.Bins && (a.Mode == b.Mode || a.Mode == "")
}

func (p *Planner) bindVIP(v *VIP, row config.VIP) {
	pool := p.desired.Config.Pools[row.Pool]
	inForce, reshape := row, (*config.VIP)(nil)
	if v.ID != 0 && !sameShape(v.Config, row) {
		reshape = &row
		old := v.Config
		inForce.Address, inForce.Port, inForce.Bins = old.Address, old.Port, old.Bins
		if inForce.Mode = old.Mode; old.Mode != row.Mode {
			inForce.VNI, inForce.ReturnPath = old.VNI, old.ReturnPath
		}
	}
	forced, policy := p.desired.ForceVIPs[row.Name], policyOf(pool)
	if !v.listed || v.Config != inForce || (v.reshape == nil) != (reshape == nil) || v.forced != forced || v.policy != policy {
		p.touch(v)
	}
	if v.Config.BinSelection != row.BinSelection {
		v.replan, v.reweighed = true, true
	}
	if v.Config != inForce {
		if v.Config = inForce; p.Phase(v) != Pending {
			p.host.Reconfigured(v)
		}
	}
	v.listed, v.reshape, v.forced, v.policy = true, reshape, forced, policy

	// The servers of a refused shape may not suit the one in force.
	if reshape == nil || row.Mode == inForce.Mode && row.Address.Is4() == inForce.Address.Is4() {
		p.bindServers(v, pool.DIPs)
	} else {
		p.bindServers(v, v.knownRows(pool.DIPs))
	}
}

func (p *Planner) unbindVIP(v *VIP) {
	forced := p.desired.ForceVIPs[v.Config.Name]
	if v.listed || v.forced != forced {
		p.touch(v)
	}
	v.listed, v.reshape, v.forced = false, nil, forced
	p.bindServers(v, nil)
}

// knownRows returns rows for the servers that the VIP already has: the pool's,
// where it still has their address, or else their last.
func (v *VIP) knownRows(pool []config.DIP) []config.DIP {
	latest := make(map[netip.AddrPort]config.DIP, len(pool))
	for _, row := range pool {
		latest[serverAddress(v.Config, row)] = row
	}
	var rows []config.DIP
	for _, d := range v.Servers {
		if row, ok := latest[d.Addr]; ok {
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

func (p *Planner) bindServers(v *VIP, rows []config.DIP) {
	rest := make(map[netip.AddrPort]*Server, len(v.Servers))
	for _, d := range v.Servers {
		rest[d.Addr] = d
	}
	for _, row := range rows {
		addr := serverAddress(v.Config, row)
		d, known := rest[addr]
		if !known {
			d = &Server{vip: v, Addr: addr}
			v.Servers = append(v.Servers, d)
		}
		if rest[addr] = nil; d != nil {
			p.bindServer(d, row, true)
		}
	}
	retired := false
	v.Servers = slices.DeleteFunc(v.Servers, func(d *Server) bool {
		if rest[d.Addr] == nil {
			return false
		}
		p.bindServer(d, d.row, false)
		retired = true
		return d.ID == 0
	})
	if retired {
		labelRetired(v.Servers)
	}
}

// labelRetired tells a server that drains from the one that has taken its name.
func labelRetired(dips []*Server) {
	names := make(map[string]int, len(dips))
	for _, d := range dips {
		names[d.row.Name]++
	}
	for _, d := range dips {
		if !d.listed && names[d.row.Name] > 1 {
			d.Label = d.row.Name + "@" + d.Addr.String()
		}
	}
}

func (p *Planner) bindServer(d *Server, row config.DIP, listed bool) {
	v, w := d.vip, d.desiredServer
	w.row, w.listed = row, listed
	w.forced = p.desired.ForceDIPs[Member{v.Config.Pool, row.Name}]

	// A row kept from before a refused shape may have lost its name to another server.
	probed := listed && (v.reshape == nil || slices.Contains(p.desired.Config.Pools[v.Config.Pool].DIPs, row))
	if !v.policy.Checked {
		w.verdict, w.failure = unprobed, ""
	} else if h, ok := p.desired.Health[Member{v.Config.Name, row.Name}]; ok && probed {
		if w.verdict, w.failure = passed, ""; h.Failed {
			w.verdict, w.failure = failed, h.Reason
		}
	}

	route, known := p.desired.Routes[d.Addr.Addr()]
	if route == (Route{}) && v.mode() == pipeline.NextHop {
		route.Unreachable = "no next hop is known, and nexthop mode needs one"
	}
	if route.Unreachable != "" || !known && !listed {
		route.Hop = w.route.Hop
	}
	w.route = route

	changed := w != d.desiredServer
	if d.desiredServer, d.Label = w, row.Name; changed {
		p.touch(v)
		if d.eligible() {
			d.draining = 0 // even if it drains again before it is next weighed
		}
	}
}
