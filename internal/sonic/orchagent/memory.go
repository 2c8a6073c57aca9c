package orchagent

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/sonic/orchagent/topology"
)

// memory is what has been resolved so far. It carries next hops across a flush.
type memory struct {
	paths map[netip.Addr]topology.Path
	local []netip.Addr
	ask   map[topology.Neighbour]bool

	// After a flush, a held address keeps its path until the tables give it one again.
	held      map[netip.Addr]bool
	heldLocal []netip.Addr
	flushed   time.Time // zero once the grace is over
}

// hold starts the grace of a flush.
func (m *memory) hold(now time.Time) {
	m.held, m.heldLocal, m.flushed = map[netip.Addr]bool{}, m.local, now
	for addr, path := range m.paths {
		m.held[addr] = path.Unreachable == ""
	}
}

// restore takes the routes from before a restart, as if they had just been flushed.
func (m *memory) restore(routes map[netip.Addr]core.Route, now time.Time) {
	m.paths = map[netip.Addr]topology.Path{}
	for addr, route := range routes {
		m.paths[addr] = topology.Path{Hop: route.Hop, Unreachable: route.Unreachable}
	}
	m.hold(now)
}

func (m *memory) overdue(now time.Time, grace time.Duration) bool {
	return !m.flushed.IsZero() && now.Sub(m.flushed) >= grace
}

// resolve returns a route for each of addrs, and the switch's addresses.
func (m *memory) resolve(t *topology.Tables, addrs []netip.Addr, now time.Time, grace time.Duration) (map[netip.Addr]core.Route, []netip.Addr) {
	if m.overdue(now, grace) {
		m.held, m.heldLocal, m.flushed = nil, nil, time.Time{}
	}
	paths := make(map[netip.Addr]topology.Path, len(addrs))
	routes := make(map[netip.Addr]core.Route, len(addrs))
	m.ask = map[topology.Neighbour]bool{}
	for _, addr := range addrs {
		before := m.paths[addr]
		path := t.Resolve(addr, before)
		for _, neighbour := range path.Ask {
			m.ask[neighbour] = true
		}
		switch {
		// Tables come back in any order. A default route that is back before the
		// server's own would send its packets the wrong way.
		case m.held[addr] && (path.Unreachable != "" || path.Bits < before.Bits && path.Hop != before.Hop):
			path = before
		case t.Empty():
			continue
		default:
			delete(m.held, addr)
		}
		paths[addr] = path
		routes[addr] = core.Route{Hop: path.Hop, Unreachable: path.Unreachable}
	}
	m.paths = paths
	m.local = sorted(append(t.Addresses(), m.heldLocal...))
	return routes, append([]netip.Addr(nil), m.local...)
}

// missing returns the neighbours that the last resolve lacked.
func (m *memory) missing() map[topology.Neighbour]bool { return m.ask }
