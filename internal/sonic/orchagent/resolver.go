// Package orchagent is Prism's Redis peer of SONiC's orchagent and bgpcfgd. A
// Resolver finds the first hop towards each server, and an Advertiser draws
// traffic to the VIPs that can be served. orchagent-plugin/README.md lists the tables.
package orchagent

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/internal/sonic/orchagent/topology"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

// settleTime gathers the rows of one change, such as a route that is deleted
// and written again, and bounds the time spent resolving on a busy switch.
const settleTime = 50 * time.Millisecond

// Resolver follows SONiC's tables, and keeps a route for each server. Set and
// Routes do no I/O, and are safe for concurrent use.
type Resolver struct {
	appl, conf, state *sonic.DB
	log               logrus.FieldLogger
	follower          *routeFollower
	wake, changed     chan struct{}

	// tablesMu guards what the watches hand to Run.
	tablesMu sync.Mutex
	tables   *topology.Tables
	listed   map[*sonic.DB]bool
	fetched  []netip.Addr // those whose routes are in tables; nil until the first Set is answered
	stale    bool         // tables have changed
	lost     bool         // and rows went in a flush

	// mu guards what callers see. It is never held for long.
	mu      sync.Mutex
	wanted  addressSet
	ports   map[string]uint16
	grace   time.Duration
	routes  map[netip.Addr]core.Route
	local   []netip.Addr
	ready   bool
	empty   bool
	pending bool
}

// NewResolver returns a Resolver of APPL_DB, CONFIG_DB and STATE_DB. Saved, which
// may be nil, is what Routes returned before a restart. It stands in for
// flush_grace_s if the tables turn out to be empty.
func NewResolver(appl, conf, state *sonic.DB, saved map[netip.Addr]core.Route, log logrus.FieldLogger) *Resolver {
	r := &Resolver{
		appl: appl, conf: conf, state: state, log: log,
		wake: make(chan struct{}, 1), changed: make(chan struct{}, 1),
		tables: topology.New(), listed: map[*sonic.DB]bool{}, routes: saved,
	}
	r.follower = newRouteFollower(appl, func(changes []sonic.Change, fetched []netip.Addr) {
		r.apply(changes, func() { r.fetched = fetched })
	})
	return r
}

// Set states the addresses to resolve: the configuration's servers, and also
// those that have left it and still drain.
func (r *Resolver) Set(c config.Config, also []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.grace = c.Global.FlushGrace
	if !r.wanted.update(c, also) && maps.Equal(c.Ports, r.ports) {
		return
	}
	r.ports = c.Ports
	if r.ready && !r.empty {
		r.routes = maps.Clone(r.routes)
		r.pending = markPending(r.routes, r.wanted.sorted) || r.pending
	}
	r.follower.want(r.wanted.sorted)
}

// markPending keeps a new server from getting bins before it has been looked up,
// and reports whether there is one.
func markPending(routes map[netip.Addr]core.Route, wanted []netip.Addr) (pending bool) {
	for _, addr := range wanted {
		if _, ok := routes[addr]; !ok {
			routes[addr] = core.Route{Unreachable: "its route is being looked up"}
			pending = true
		}
	}
	return pending
}

// Pending reports that Routes calls a server unreachable only because it is still being looked up.
func (r *Resolver) Pending() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.pending
}

// Routes returns the way to each server, and the switch's own addresses. Neither
// may be changed. Where SONiC's tables are empty a server has no route, which
// leaves it to the kernel. Nothing is ready before the tables have been read.
func (r *Resolver) Routes() (routes map[netip.Addr]core.Route, local []netip.Addr, ready bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.routes, r.local, r.ready
}

// Changed receives a value when Routes has news that Set did not bring.
func (r *Resolver) Changed() <-chan struct{} { return r.changed }

// Run follows the tables until ctx ends. While Redis is away, the routes stay as they are.
func (r *Resolver) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	always := func() bool { return true } // plain Linux never marks CONFIG_DB as loaded
	for db, tables := range map[*sonic.DB][]string{r.appl: topology.ApplTables, r.conf: topology.ConfigTables, r.state: topology.StateTables} {
		onChange := func(changes []sonic.Change) {
			if db == r.conf { // a reload does not change the router's MAC
				changes = slices.DeleteFunc(changes, func(c sonic.Change) bool { return c.Lost })
			}
			r.apply(changes, func() { r.listed[db] = true })
		}
		tasks.Go(func() { db.Watch(ctx, sonic.WatchOptions{Tables: tables, OnChange: onChange, Unmarked: always}) })
	}
	tasks.Go(func() { r.follower.run(ctx, r.log) })
	requester := newNeighbourRequester(r.appl)
	tasks.Go(func() { requester.run(ctx) })

	var memory memory
	var host []netip.Addr
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		before := host
		host = hostAddresses(host)
		if r.update(&memory, host, !slices.Equal(before, host)) {
			requester.want(memory.missing())
		}
		select {
		case <-r.wake:
			if !r.Pending() {
				pause.For(ctx, settleTime)
			}
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}

// apply takes rows from a watch, and calls note under the same lock.
func (r *Resolver) apply(changes []sonic.Change, note func()) {
	r.tablesMu.Lock()
	defer r.tablesMu.Unlock()
	for _, c := range changes {
		r.tables.Set(c.Table, c.Key, c.Row)
		r.lost = r.lost || c.Lost
	}
	note()
	r.stale = true
	signal(r.wake)
}

// update resolves every address again if there is a reason to, and reports whether it did.
func (r *Resolver) update(m *memory, host []netip.Addr, force bool) bool {
	r.tablesMu.Lock()
	defer r.tablesMu.Unlock()
	now := time.Now()
	r.mu.Lock()
	ready, saved, grace := r.ready, r.routes, r.grace
	r.tables.Ports = r.ports
	r.mu.Unlock()
	if len(r.listed) < 3 || r.fetched == nil || !r.stale && !force && !m.overdue(now, grace) {
		return false
	}
	empty := r.tables.Empty()
	if !ready && empty {
		m.restore(saved, now)
	} else if r.lost {
		m.hold(now)
		r.log.Warnf("SONiC's tables were flushed; next hops stay in force for up to %v", grace)
	}
	r.stale, r.lost = false, false
	routes, local := m.resolve(r.tables, r.fetched, now, grace)
	local = sorted(slices.DeleteFunc(append(local, host...), func(a netip.Addr) bool { return !a.IsGlobalUnicast() }))

	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending = !empty && markPending(routes, r.wanted.sorted)
	if !r.ready || !maps.Equal(routes, r.routes) || !slices.Equal(local, r.local) {
		signal(r.changed)
	}
	r.routes, r.local, r.ready, r.empty = routes, local, true, empty
	return true
}

// hostAddresses returns the kernel's addresses, from which health probes are
// sent, or the last ones if they cannot be read.
func hostAddresses(last []netip.Addr) []netip.Addr {
	list, err := net.InterfaceAddrs()
	if err != nil {
		return last
	}
	var addrs []netip.Addr
	for _, a := range list {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs
}

func sorted(addrs []netip.Addr) []netip.Addr {
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
