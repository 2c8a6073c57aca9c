package state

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
)

// traffic is a VIP's or a server's row of COUNTERS_DB.
type traffic struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// NewCountersWriter returns the writer of COUNTERS_DB.
func NewCountersWriter(db *sonic.DB) *Writer {
	list := func(ctx context.Context) (map[string]hash, error) { return listCounters(ctx, db) }
	return &Writer{mirror{db: db, list: list}, counterRows}
}

// listCounters reads Prism's rows, and none of the many that SONiC keeps in the same table.
func listCounters(ctx context.Context, db *sonic.DB) (map[string]hash, error) {
	pipe, replies := db.Pipeline(), map[string]*redis.MapStringStringCmd{}
	keys := db.ScanType(ctx, 0, countersTable+"?PRISM_*", batchRows, "hash").Iterator()
	for keys.Next(ctx) {
		replies[keys.Val()] = pipe.HGetAll(ctx, keys.Val())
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

func counterRows(db *sonic.DB, r *Report) ([]keyed, keyed) {
	rows := make([]keyed, 0, len(r.VIPs)+len(r.DIPs)+2)
	vips, dips := make(hash, len(r.VIPs)), make(hash, len(r.DIPs))
	for _, v := range r.VIPs {
		id := db.Key(vipIDs, v.Name)
		vips[v.Name] = id
		rows = append(rows, keyed{db.Key(countersTable, id), traffic{v.Packets, v.Bytes}})
	}
	for _, d := range r.DIPs {
		name := db.Key(d.VIP, d.Name)
		id := db.Key(dipIDs, name)
		dips[name] = id
		rows = append(rows, keyed{db.Key(countersTable, id), traffic{d.Packets, d.Bytes}})
	}
	drops, total := hash{}, uint64(0)
	for reason, packets := range r.Drops {
		drops[reason] = strconv.FormatUint(packets, 10)
		if Dropped(reason) {
			total += packets
		}
	}
	drops[dropsTotal] = strconv.FormatUint(total, 10)
	return append(rows, keyed{vipNameMap, vips}, keyed{dipNameMap, dips}), keyed{db.Key(countersTable, dropsID), drops}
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
