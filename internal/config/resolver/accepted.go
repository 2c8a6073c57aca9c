package resolver

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

// layers is what each database says of a row, in clean spelling. A database
// that has no such row has nil.
type layers struct{ config, appl map[string]string }

func (l layers) absent() bool { return l.config == nil && l.appl == nil }

func (l layers) equal(m layers) bool { return sameRow(l.config, m.config) && sameRow(l.appl, m.appl) }

func sameRow(a, b map[string]string) bool { return (a == nil) == (b == nil) && maps.Equal(a, b) }

// A version is one form of a row, which is good when taken by itself.
type version struct {
	id schema.ID
	layers
	value any // what typed made of it
}

// acceptedRows holds the rows in force, which always agree with one another: add
// refuses a row that would break a rule. Taking a row out breaks none.
type acceptedRows struct {
	rows   map[schema.ID]version
	count  map[*schema.Table]int
	global config.Global
	vips   map[string]config.VIP
	pools  map[string]*members
	ports  map[uint16]string
	claims map[claim]holder
	bins   int
	pairs  int             // of a VIP and a server
	stale  map[string]bool // pools that have changed since the last snapshot
}

// A claim is an address and port that only one row may have: within a pool,
// within a VIP or, with neither named, on the whole switch.
type claim struct {
	pool, vip string
	addr      netip.AddrPort
}

// A holder is a VIP, or with dip set one of its servers.
type holder struct{ vip, dip string }

func newAcceptedRows() *acceptedRows {
	return &acceptedRows{
		rows:   map[schema.ID]version{},
		count:  map[*schema.Table]int{},
		vips:   map[string]config.VIP{},
		pools:  map[string]*members{},
		ports:  map[uint16]string{},
		claims: map[claim]holder{},
		stale:  map[string]bool{},
	}
}

// pool returns a pool's members, for a caller that may change them.
func (a *acceptedRows) pool(name string) *members {
	a.stale[name] = true
	if a.pools[name] == nil {
		a.pools[name] = newMembers()
	}
	return a.pools[name]
}

// add puts in force a row that has no version in force, or changes nothing.
func (a *acceptedRows) add(v version) (fault *schema.Fault) {
	table := v.id.Table
	if a.count[table] >= table.MaxRows {
		return faultf("", "%s holds at most %d rows; delete one first", table.Name, table.MaxRows)
	}
	switch value := v.value.(type) {
	case config.Global:
		fault = a.setGlobal(value)
	case port:
		if other, taken := a.ports[uint16(value)]; taken {
			return faultf("id", "id %d belongs to port %s; give each port its own", value, other)
		}
		a.ports[uint16(value)] = v.id.Name
	case config.Pool:
		a.pool(value.Name)
	case config.VIP:
		fault = a.addVIP(value)
	case config.DIP:
		fault = a.addDIP(v.id.Pool, value)
	}
	if fault == nil {
		a.rows[v.id] = v
		a.count[table]++
	}
	return fault
}

// remove takes a row out of force and returns it. The global settings stay
// until the next are added.
func (a *acceptedRows) remove(id schema.ID) version {
	v, ok := a.rows[id]
	if !ok {
		return v
	}
	delete(a.rows, id)
	a.count[id.Table]--
	switch value := v.value.(type) {
	case port:
		delete(a.ports, uint16(value))
	case config.Pool:
		a.pool(value.Name)
	case config.VIP:
		a.removeVIP(value)
	case config.DIP:
		a.removeDIP(id.Pool, value)
	}
	return v
}

func (a *acceptedRows) setGlobal(g config.Global) *schema.Fault {
	if g.TunnelSource != a.global.TunnelSource {
		for _, name := range slices.Sorted(maps.Keys(a.vips)) {
			v := a.vips[name]
			fault := checkTunnel(g, v)
			for _, d := range a.pools[v.Pool].sorted() {
				fault = cmp.Or(fault, checkPair(g, v, d))
			}
			if fault != nil {
				return &schema.Fault{Field: "tunnel_source", Err: fault.Err}
			}
		}
	}
	a.global = g
	return nil
}

func (a *acceptedRows) addVIP(v config.VIP) *schema.Fault {
	if a.bins+v.Bins > schema.MaxBins {
		return faultf("bins", "bins %d: all VIPs together have at most %d bins, and %d are left; give some VIPs fewer",
			v.Bins, schema.MaxBins, schema.MaxBins-a.bins)
	}
	if fault := checkTunnel(a.global, v); fault != nil {
		return fault
	}
	if fault := a.claim(vipClaim(v), v, ""); fault != nil {
		return fault
	}
	m := a.pool(v.Pool)
	a.vips[v.Name], a.bins, m.vips = v, a.bins+v.Bins, append(m.vips, v.Name)
	slices.Sort(m.vips)
	for _, d := range m.sorted() {
		if fault := a.pair(v, d); fault != nil {
			a.removeVIP(v)
			return fault
		}
	}
	return nil
}

func (a *acceptedRows) removeVIP(v config.VIP) {
	m := a.pool(v.Pool)
	for _, d := range m.dips {
		a.unpair(v, d)
	}
	m.vips = slices.DeleteFunc(m.vips, func(name string) bool { return name == v.Name })
	a.bins -= v.Bins
	delete(a.vips, v.Name)
	delete(a.claims, vipClaim(v))
}

func (a *acceptedRows) addDIP(pool string, d config.DIP) *schema.Fault {
	if other, taken := a.claims[dipClaim(pool, d)]; taken {
		return sameServer(pool, other.dip, d.Name, d.Address)
	}
	m := a.pool(pool)
	a.claims[dipClaim(pool, d)] = holder{dip: d.Name}
	m.put(d)
	for _, name := range m.vips {
		if fault := a.pair(a.vips[name], d); fault != nil {
			a.removeDIP(pool, d)
			return fault
		}
	}
	return nil
}

func (a *acceptedRows) removeDIP(pool string, d config.DIP) {
	m := a.pool(pool)
	for _, name := range m.vips {
		a.unpair(a.vips[name], d)
	}
	m.drop(d.Name)
	delete(a.claims, dipClaim(pool, d))
}

// pair makes d a server of v.
func (a *acceptedRows) pair(v config.VIP, d config.DIP) *schema.Fault {
	if a.pairs >= schema.MaxServers {
		return faultf("", "all VIPs together have at most %d servers, and a shared pool counts for each of its VIPs; delete some first", schema.MaxServers)
	}
	fault := checkPair(a.global, v, d)
	if fault == nil {
		fault = a.claim(pairClaim(v, d), v, d.Name)
	}
	if fault == nil {
		a.pairs++
	}
	return fault
}

// unpair undoes pair, if that succeeded.
func (a *acceptedRows) unpair(v config.VIP, d config.DIP) {
	if c := pairClaim(v, d); a.claims[c] == (holder{v.Name, d.Name}) {
		delete(a.claims, c)
		a.pairs--
	}
}

func (a *acceptedRows) claim(c claim, v config.VIP, dip string) *schema.Fault {
	h := holder{v.Name, dip}
	if other, taken := a.claims[c]; taken {
		return clash(c.addr, v.Pool, other, h)
	}
	a.claims[c] = h
	return nil
}

func vipClaim(v config.VIP) claim { return claim{addr: netip.AddrPortFrom(v.Address, v.Port)} }

func dipClaim(pool string, d config.DIP) claim {
	return claim{pool: pool, addr: netip.AddrPortFrom(d.Address, d.Port)}
}

func pairClaim(v config.VIP, d config.DIP) claim {
	c := claim{addr: netip.AddrPortFrom(d.Address, cmp.Or(d.Port, v.Port))}
	if v.Mode != config.ModeNAT {
		c.vip = v.Name
	}
	return c
}

// snapshot returns the rows in force as a Config. It shares with the previous
// snapshot the pools that have not changed.
func (a *acceptedRows) snapshot(previous config.Config) config.Config {
	c := config.Config{Global: a.global, VIPs: maps.Clone(a.vips), Pools: make(map[string]config.Pool, len(a.pools)), Ports: map[string]uint16{}}
	for id, name := range a.ports {
		c.Ports[name] = id
	}
	maps.Copy(c.Pools, previous.Pools)
	defaults := typedPool("", fields{table: schema.Pool})
	for name := range a.stale {
		m := a.pools[name]
		pool, hasRow := a.rows[schema.ID{Table: schema.Pool, Name: name}].value.(config.Pool)
		if !hasRow {
			pool = defaults
		}
		pool.Name, pool.DIPs = name, m.sorted()
		c.Pools[name] = pool
		if !hasRow && len(m.vips)+len(m.dips) == 0 {
			delete(c.Pools, name)
			delete(a.pools, name)
		}
	}
	a.stale = map[string]bool{}
	return c
}
