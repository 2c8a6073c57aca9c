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
	return &Writer{mirror: mirror{db: db, list: list}, diff: countersDelta}
}

// listCounters reads Prism's rows, and none of the many that SONiC keeps in the same table.
func listCounters(ctx context.Context, db *sonic.DB) (map[string]hash, error) {
	pipe, replies := db.Pipeline(), map[string]*redis.MapStringStringCmd{}
	keys := db.ScanType(ctx, 0, countersTable+"?PRISM_*", batchRows, "hash").Iterator()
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

func countersDelta(db *sonic.DB, before, after *Report) delta {
	var d delta
	compareTraffic(&d, db, vipNameMap, vipIDs, before.VIPs, after.VIPs, func(v VIP) namedTraffic {
		return namedTraffic{v.Name, "", traffic{v.Packets, v.Bytes}}
	})
	compareTraffic(&d, db, dipNameMap, dipIDs, before.DIPs, after.DIPs, func(s DIP) namedTraffic {
		return namedTraffic{s.VIP, s.Name, traffic{s.Packets, s.Bytes}}
	})
	drops, total := hash{}, uint64(0)
	for reason, packets := range after.Drops {
		drops[reason] = strconv.FormatUint(packets, 10)
		if Dropped(reason) {
			total += packets
		}
	}
	drops[dropsTotal] = strconv.FormatUint(total, 10)
	d.witness = keyed{db.Key(countersTable, dropsID), drops}
	return d
}

type namedTraffic struct {
	vip, dip string
	traffic
}

// compareTraffic adds the rows of one kind of id, and their name map if the names differ.
func compareTraffic[T comparable](d *delta, db *sonic.DB, nameMap, ids string, before, after []T, of func(T) namedTraffic) {
	name := func(n namedTraffic) string {
		if n.dip == "" {
			return n.vip
		}
		return db.Key(n.vip, n.dip)
	}
	doubtful := len(d.doubtful)
	compare(d, before, after, func(row T) keyed { return keyed{db.Key(countersTable, ids, name(of(row))), of(row).traffic} })
	if len(d.doubtful) > doubtful || len(before) != len(after) {
		names := make(hash, len(after))
		for _, row := range after {
			names[name(of(row))] = db.Key(ids, name(of(row)))
		}
		d.rows = append(d.rows, keyed{nameMap, names})
	}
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
