package statedb

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/prism-lb/prism/pkg/sonic"
)

// ReadAgent returns the agent's row from STATE_DB, or the zero Agent if there is
// none. Its Stale method says whether the other rows can be believed. Read it
// before them: they are then at least as new as its ConfigDigest.
func ReadAgent(ctx context.Context, db *sonic.DB) (Agent, error) {
	row, err := db.HGetAll(ctx, db.Key(AgentTable, agentKey)).Result()
	if err != nil {
		return Agent{}, fmt.Errorf("reading %s: %w", AgentTable, err)
	}
	return decode[Agent](agentKey, db.Separator(), row), nil
}

// ReadVIPs returns VIPTable. Like the other readers, it sorts by key, with s2 before s10.
func ReadVIPs(ctx context.Context, db *sonic.DB) ([]VIP, error) {
	return read[VIP](ctx, db, VIPTable)
}

// ReadDIPs returns DIPTable.
func ReadDIPs(ctx context.Context, db *sonic.DB) ([]DIP, error) {
	return read[DIP](ctx, db, DIPTable)
}

// ReadSCTs returns SCTTable.
func ReadSCTs(ctx context.Context, db *sonic.DB) ([]SCT, error) {
	return read[SCT](ctx, db, SCTTable)
}

// ReadPins returns MCTTable.
func ReadPins(ctx context.Context, db *sonic.DB) ([]Pin, error) {
	return read[Pin](ctx, db, MCTTable)
}

// ReadUpdates returns UpdateTable.
func ReadUpdates(ctx context.Context, db *sonic.DB) ([]Update, error) {
	return read[Update](ctx, db, UpdateTable)
}

// ReadErrors returns ErrorTable.
func ReadErrors(ctx context.Context, db *sonic.DB) ([]Error, error) {
	return read[Error](ctx, db, ErrorTable)
}

var digits = regexp.MustCompile(`[0-9]+`)

func read[T any](ctx context.Context, db *sonic.DB, table string) ([]T, error) {
	stored, err := db.ReadTables(ctx, table)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", table, err)
	}
	sep := db.Separator()
	rows := make([]T, 0, len(stored))
	order := make(map[string]string, len(stored))
	for key := range stored {
		order[key] = strings.ReplaceAll(key, sep, "\x00")
		if table != MCTTable { // whose signatures are hexadecimal
			order[key] = digits.ReplaceAllStringFunc(order[key], func(n string) string { return fmt.Sprintf("%020s", n) })
		}
	}
	byOrder := func(a, b string) int { return cmp.Or(cmp.Compare(order[a], order[b]), cmp.Compare(a, b)) }
	for _, key := range slices.SortedFunc(maps.Keys(stored), byOrder) {
		rows = append(rows, decode[T](strings.TrimPrefix(key, table+sep), sep, stored[key]))
	}
	return rows, nil
}
