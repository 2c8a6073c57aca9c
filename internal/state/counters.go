package state

import (
	"context"
	"strconv"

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
	// dropsTotal is the field of the drops row that sums the others.
	dropsTotal = "total"
)

// traffic is a VIP's or a server's row of COUNTERS_DB.
type traffic struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// NewCountersWriter returns the writer of COUNTERS_DB.
func NewCountersWriter(db *sonic.DB) *Writer {
	list := func(ctx context.Context) (map[string]hash, error) {
		rows, err := db.ReadTables(ctx, db.Key(countersTable, vipIDs), db.Key(countersTable, dipIDs))
		if err != nil {
			return nil, err
		}
		for _, key := range []string{vipNameMap, dipNameMap, db.Key(countersTable, dropsID)} {
			if rows[key], err = db.HGetAll(ctx, key).Result(); err != nil {
				return nil, err
			}
		}
		return rows, nil
	}
	return &Writer{mirror{db: db, list: list}, counterRows}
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
		total += packets
	}
	drops[dropsTotal] = strconv.FormatUint(total, 10)
	return append(rows, keyed{vipNameMap, vips}, keyed{dipNameMap, dips}), keyed{db.Key(countersTable, dropsID), drops}
}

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
