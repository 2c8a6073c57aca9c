package orchagent

import (
	"context"
	"net/netip"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/sonic/orchagent/topology"
	"github.com/prism-lb/prism/pkg/sonic"
)

const staticRouteTable = "STATIC_ROUTE"

// leases are Prism's rows of APPL_DB's STATIC_ROUTE. bgpcfgd redistributes each
// into BGP, and sweeps them every three minutes: it turns refresh from true to
// false, and deletes a row that is still false. The owner field, which bgpcfgd
// ignores, tells Prism's rows from those of other writers.
type leases struct {
	db   *sonic.DB
	log  logrus.FieldLogger
	rows map[netip.Addr]leaseState // nil until the rows of an earlier run have been found
}

type leaseState int

const (
	leaseUnsure leaseState = iota
	leaseOurs
	leaseForeign
)

// renewScript writes the rows that are missing or swept, and returns the state of each.
var renewScript = redis.NewScript(`
local states = {}
for i, key in ipairs(KEYS) do
  local row = redis.pcall('HMGET', key, 'owner', 'refresh')
  if row[1] ~= 'prism' and redis.call('EXISTS', key) == 1 then
    states[i] = 2
  else
    if row[2] ~= 'true' then
      redis.call('HSET', key, 'blackhole', 'true', 'refresh', 'true', 'owner', 'prism')
    end
    states[i] = 1
  end
end
return states`)

// withdrawScript deletes a row if it is Prism's.
var withdrawScript = redis.NewScript(`
if redis.pcall('HGET', KEYS[1], 'owner') == 'prism' then
  return redis.call('DEL', KEYS[1])
end
return 0`)

// apply carries out a plan, as Advertiser.plan returns it.
func (l *leases) apply(ctx context.Context, plan map[netip.Addr]bool) error {
	if err := l.find(ctx); err != nil {
		return err
	}
	for addr := range l.rows {
		if _, keep := plan[addr]; keep {
			continue
		}
		deleted, err := withdrawScript.Run(ctx, l.db, []string{l.key(addr)}).Bool()
		if err != nil {
			return err
		}
		if deleted {
			l.log.Infof("withdrew the route to %v", addr)
		}
		delete(l.rows, addr)
	}

	var addrs []netip.Addr
	var keys []string
	for addr, advertise := range plan {
		if advertise {
			addrs, keys = append(addrs, addr), append(keys, l.key(addr))
			if _, known := l.rows[addr]; !known {
				l.rows[addr] = leaseUnsure // the write may land although its answer is lost
			}
		}
	}
	if keys == nil {
		return nil
	}
	states, err := renewScript.Run(ctx, l.db, keys).Int64Slice()
	for i, state := range states {
		switch addr := addrs[i]; leaseState(state) {
		case l.rows[addr]:
		case leaseOurs:
			l.log.Infof("advertising %v", addr)
		default:
			l.log.Warnf("not advertising %v: APPL_DB has a row %s that is not Prism's", addr, keys[i])
		}
		l.rows[addrs[i]] = leaseState(state)
	}
	return err
}

// find lists, once, the rows that may be from an earlier run.
func (l *leases) find(ctx context.Context) error {
	if l.rows != nil {
		return nil
	}
	rows := map[netip.Addr]leaseState{}
	table := l.db.Key(staticRouteTable, "")
	keys := l.db.Scan(ctx, 0, table+"*", 10000).Iterator()
	for key := range keys.Vals(ctx) {
		if prefix, ok := topology.ParseRouteKey(strings.TrimPrefix(key, table)); ok && prefix.IsSingleIP() {
			rows[prefix.Addr()] = leaseUnsure
		}
	}
	if keys.Err() == nil {
		l.rows = rows
	}
	return keys.Err()
}

func (l *leases) key(addr netip.Addr) string {
	return l.db.Key(staticRouteTable, netip.PrefixFrom(addr, addr.BitLen()).String())
}
