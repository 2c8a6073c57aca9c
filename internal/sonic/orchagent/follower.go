package orchagent

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/internal/sonic/orchagent/topology"
	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	// auditPeriod is how often the routes in hand are read again, since a flush sends no event.
	auditPeriod = 2 * time.Second
	readBatch   = 512
)

// routeFollower keeps the few rows of ROUTE_TABLE that cover a wanted address.
// Unlike a sonic.Watch it never lists the table: an address has only 33 or 129
// possible prefixes, and it asks for those by name.
type routeFollower struct {
	db *sonic.DB
	// deliver gets changed rows, and the addresses that all rows so far answer for.
	deliver func(changes []sonic.Change, fetched []netip.Addr)
	wake    chan struct{}

	mu     sync.Mutex
	wanted []netip.Addr    // sorted
	fresh  []netip.Addr    // those of them whose routes have not been asked for
	dirty  map[string]bool // keys that have had an event

	// The rest belongs to run.
	rows    map[string]topology.Row
	fetched []netip.Addr
}

func newRouteFollower(db *sonic.DB, deliver func([]sonic.Change, []netip.Addr)) *routeFollower {
	return &routeFollower{db: db, deliver: deliver, wake: make(chan struct{}, 1), dirty: map[string]bool{}, rows: map[string]topology.Row{}}
}

func (f *routeFollower) want(addrs []netip.Addr) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fresh = slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return has(f.wanted, a) && !has(f.fresh, a) })
	f.wanted = addrs
	signal(f.wake)
}

func (f *routeFollower) run(ctx context.Context, log logrus.FieldLogger) {
	for ctx.Err() == nil {
		if err := f.session(ctx); ctx.Err() == nil {
			log.WithError(err).Debug("cannot follow ROUTE_TABLE")
			pause.For(ctx, time.Second)
		}
	}
}

// session follows the table for as long as one subscription lasts.
func (f *routeFollower) session(ctx context.Context) error {
	channel := fmt.Sprintf("__keyspace@%d__:%s", f.db.Options().DB, f.db.Key(topology.RouteTable, ""))
	sub := f.db.PSubscribe(ctx, channel+"*")
	var listener sync.WaitGroup
	defer listener.Wait()
	defer func() { _ = sub.Close() }()
	if _, err := sub.ReceiveTimeout(ctx, 3*time.Second); err != nil {
		return err
	}
	broken := make(chan error, 1)
	listener.Go(func() { broken <- f.listen(ctx, sub, channel) })

	audit := time.NewTicker(auditPeriod)
	defer audit.Stop()
	var vanished map[string]bool
	for all := true; ; all = false {
		if err := f.catchUp(ctx, all); err != nil {
			return err
		}
		for idle := true; idle; {
			var err error
			select {
			case <-f.wake:
				idle = false
			case <-audit.C:
				vanished, err = f.audit(ctx, vanished)
			case err = <-broken:
			case <-ctx.Done():
				err = ctx.Err()
			}
			if err != nil {
				return err
			}
		}
	}
}

// listen notes the events of interest. It waits for nothing else, because Redis
// queues without limit for a slow subscriber.
func (f *routeFollower) listen(ctx context.Context, sub *redis.PubSub, channel string) error {
	for {
		message, err := sub.ReceiveMessage(ctx)
		if err != nil {
			return err
		}
		key := strings.TrimPrefix(message.Channel, channel)
		f.mu.Lock()
		if covers(key, f.wanted) {
			f.dirty[key] = true
			signal(f.wake)
		}
		f.mu.Unlock()
	}
}

// catchUp reads the rows that have had events and those of new addresses or,
// after a gap in the events, of all addresses.
func (f *routeFollower) catchUp(ctx context.Context, all bool) error {
	f.mu.Lock()
	wanted, fresh, dirty := f.wanted, f.fresh, f.dirty
	f.fresh, f.dirty = nil, map[string]bool{}
	f.mu.Unlock()
	if wanted == nil {
		return nil
	}
	if all {
		fresh = wanted
	}
	var changes []sonic.Change
	for key := range f.rows {
		if !covers(key, wanted) {
			changes = append(changes, sonic.Change{Table: topology.RouteTable, Key: key})
		} else if all {
			dirty[key] = true
		}
	}
	keys := func(yield func(string) bool) {
		for key := range dirty {
			if covers(key, wanted) && !yield(key) {
				return
			}
		}
		routeKeys(fresh, yield)
	}
	err := f.read(ctx, keys, func(key string, row topology.Row) {
		if row != nil || f.rows[key] != nil {
			changes = append(changes, sonic.Change{Table: topology.RouteTable, Key: key, Row: row, Lost: all && row == nil})
		}
	})
	if err == nil {
		f.fetched = wanted
		f.commit(changes)
	}
	return err
}

// audit finds the routes that went without an event. One counts as lost when it
// is missing twice in a row, for the first time its event may be on the way.
func (f *routeFollower) audit(ctx context.Context, before map[string]bool) (map[string]bool, error) {
	vanished := map[string]bool{}
	var changes []sonic.Change
	err := f.read(ctx, maps.Keys(f.rows), func(key string, row topology.Row) {
		vanished[key] = row == nil
		if row == nil && before[key] || row != nil && !maps.Equal(row, f.rows[key]) {
			changes = append(changes, sonic.Change{Table: topology.RouteTable, Key: key, Row: row, Lost: row == nil})
		}
	})
	if err == nil && changes != nil {
		f.commit(changes)
	}
	return vanished, err
}

func (f *routeFollower) commit(changes []sonic.Change) {
	for _, c := range changes {
		if f.rows[c.Key] = c.Row; c.Row == nil {
			delete(f.rows, c.Key)
		}
	}
	f.deliver(changes, f.fetched)
}

// read gets routes by key, in batches. A missing one, or one that is no hash, is nil.
func (f *routeFollower) read(ctx context.Context, keys iter.Seq[string], got func(string, topology.Row)) error {
	pipe := f.db.Pipeline()
	replies := map[string]*redis.MapStringStringCmd{}
	flush := func() error {
		_, _ = pipe.Exec(ctx) // each reply has its own error
		for key, reply := range replies {
			row, err := reply.Result()
			if err != nil && !redis.HasErrorPrefix(err, "WRONGTYPE") {
				return err
			}
			if len(row) == 0 {
				row = nil
			}
			got(key, row)
		}
		clear(replies)
		return nil
	}
	for key := range keys {
		if replies[key] = pipe.HGetAll(ctx, f.db.Key(topology.RouteTable, key)); len(replies) == readBatch {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

// covers reports whether a route's key is a prefix of any of the sorted addrs.
func covers(key string, addrs []netip.Addr) bool {
	prefix, ok := topology.ParseRouteKey(key)
	i, _ := slices.BinarySearchFunc(addrs, prefix.Addr(), netip.Addr.Compare)
	return ok && i < len(addrs) && prefix.Contains(addrs[i])
}

// routeKeys yields, once each, the keys that a route to any of the sorted addrs can have.
func routeKeys(addrs []netip.Addr, yield func(string) bool) {
	var previous netip.Addr
	for _, addr := range addrs {
		if !yield(addr.String()) {
			return
		}
		for bits := addr.BitLen(); bits >= 0; bits-- {
			prefix, _ := addr.Prefix(bits)
			if prefix.Contains(previous) {
				break
			}
			if !yield(prefix.String()) {
				return
			}
		}
		previous = addr
	}
}

func has(sorted []netip.Addr, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, addr, netip.Addr.Compare)
	return found
}
