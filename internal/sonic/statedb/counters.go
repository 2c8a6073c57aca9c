package statedb

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/pkg/sonic"
)

// In COUNTERS_DB a name map leads from a name to an id, and COUNTERS:<id> holds
// the totals. Prism's ids spell out the name, so they cannot collide with SAI's.
const (
	countersTable = "COUNTERS"
	vipNameMap    = "COUNTERS_PRISM_VIP_NAME_MAP"
	dipNameMap    = "COUNTERS_PRISM_DIP_NAME_MAP"
	vipIDs        = "PRISM_VIP"
	dipIDs        = "PRISM_DIP"
	dropsID       = "PRISM_DROPS"
	// dropsTotal is the field of the drops row that sums the real drops.
	dropsTotal = "total"
	// scanCount is how many keys Redis looks at in one step of a listing.
	scanCount = 1000
)

var (
	vipCounters = newTable[VIP](countersTable, vipIDs).only("packets", "bytes")
	dipCounters = newTable[DIP](countersTable, dipIDs).only("packets", "bytes")
)

// NewCountersWriter returns the writer of COUNTERS_DB.
func NewCountersWriter(db *sonic.DB) *Writer {
	return &Writer{
		out:        batch{db: db},
		list:       func(ctx context.Context) (map[string]hash, error) { return listCounters(ctx, db) },
		diff:       diffCounters,
		witnessKey: db.Key(countersTable, dropsID),
		witness:    encodeDrops,
	}
}

// listCounters reads Prism's rows, and none of the many that SONiC keeps in the same table.
func listCounters(ctx context.Context, db *sonic.DB) (map[string]hash, error) {
	pipe, replies := db.Pipeline(), map[string]*redis.MapStringStringCmd{}
	keys := db.ScanType(ctx, 0, countersTable+"?PRISM_*", scanCount, "hash").Iterator()
	for key := range keys.Vals(ctx) {
		replies[key] = pipe.HGetAll(ctx, key)
	}
	if _, err := pipe.Exec(ctx); err != nil || keys.Err() != nil {
		return nil, errors.Join(err, keys.Err())
	}
	rows := make(map[string]hash, len(replies))
	for key, reply := range replies {
		rows[key] = reply.Val()
	}
	return rows, nil
}

func diffCounters(p *pass, before, after *Report) {
	db := p.out.db
	if compare(p, vipCounters, before.VIPs, after.VIPs) {
		name := func(v VIP) string { return v.Name }
		p.put(vipNameMap, nameMap(db, vipIDs, before.VIPs, name), nameMap(db, vipIDs, after.VIPs, name))
	}
	if compare(p, dipCounters, before.DIPs, after.DIPs) {
		name := func(d DIP) string { return db.Key(d.VIP, d.Name) }
		p.put(dipNameMap, nameMap(db, dipIDs, before.DIPs, name), nameMap(db, dipIDs, after.DIPs, name))
	}
}

// nameMap leads from the name of each row to its id.
func nameMap[T any](db *sonic.DB, ids string, rows []T, nameOf func(T) string) hash {
	names := make(hash, len(rows))
	for _, row := range rows {
		name := nameOf(row)
		names[name] = db.Key(ids, name)
	}
	return names
}

func encodeDrops(r *Report) hash {
	drops, total := hash{}, uint64(0)
	for reason, packets := range r.Drops {
		drops[reason] = strconv.FormatUint(packets, 10)
		if Dropped(reason) {
			total += packets
		}
	}
	drops[dropsTotal] = strconv.FormatUint(total, 10)
	return drops
}

// Dropped tells a reason to drop from one to pass a packet on without balancing it.
func Dropped(reason string) bool { return !strings.HasPrefix(reason, "passed_") }

// ReadDrops returns the packets dropped for each reason, from COUNTERS_DB.
func ReadDrops(ctx context.Context, db *sonic.DB) (map[string]uint64, error) {
	row, err := db.HGetAll(ctx, db.Key(countersTable, dropsID)).Result()
	delete(row, dropsTotal)
	drops := make(map[string]uint64, len(row))
	for reason, text := range row {
		drops[reason], _ = strconv.ParseUint(text, 10, 64)
	}
	return drops, err
}
