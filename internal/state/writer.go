package state

import (
	"context"
	"strings"

	"github.com/prism-lb/prism/pkg/sonic"
)

// Writer keeps one database in step with an agent's reports. It writes only
// the fields that changed, removes rows that are no longer reported, an earlier
// agent's included, and puts everything back after a flush or a restart of
// Redis. It is for one goroutine.
type Writer struct {
	mirror mirror
	rows   func(*sonic.DB, *Report) (rows []keyed, witness keyed)
}

// NewWriter returns the writer of STATE_DB.
func NewWriter(db *sonic.DB) *Writer {
	list := func(ctx context.Context) (map[string]hash, error) {
		return db.ReadTables(ctx, AgentTable, VIPTable, DIPTable, SCTTable, MCTTable, UpdateTable, ErrorTable)
	}
	return &Writer{mirror{db: db, list: list}, stateRows}
}

// Write publishes a report, which must not change afterwards.
func (w *Writer) Write(ctx context.Context, r *Report) error {
	rows, witness := w.rows(w.mirror.db, r)
	spare := func(key string) bool {
		table, _, _ := strings.Cut(key, w.mirror.db.Separator())
		return r.Partial && table != VIPTable && table != ErrorTable
	}
	return w.mirror.sync(ctx, rows, witness, spare)
}

// stateRows puts the rows that echo the configuration, a server's and then the
// agent's, after the rest. Whoever has seen such an echo reads no older status.
func stateRows(db *sonic.DB, r *Report) ([]keyed, keyed) {
	rows := make([]keyed, 0, 3*len(r.VIPs)+len(r.DIPs)+len(r.Pins)+len(r.Errors))
	for _, row := range r.Errors {
		rows = append(rows, keyed{db.Key(ErrorTable, row.Key), row})
	}
	for _, row := range r.Updates {
		rows = append(rows, keyed{db.Key(UpdateTable, row.VIP), row})
	}
	for _, row := range r.SCTs {
		rows = append(rows, keyed{db.Key(SCTTable, row.VIP), row})
	}
	for _, row := range r.Pins[:min(len(r.Pins), MaxPinRows)] {
		rows = append(rows, keyed{db.Key(MCTTable, row.VIP, row.Signature), row})
	}
	for _, row := range r.VIPs {
		rows = append(rows, keyed{db.Key(VIPTable, row.Name), row})
	}
	for _, row := range r.DIPs {
		rows = append(rows, keyed{db.Key(DIPTable, row.VIP, row.Name), row})
	}
	return rows, keyed{db.Key(AgentTable, agentKey), r.Agent}
}

// WriteAgent writes the agent's row and leaves all others as they are, for an
// agent that does not know yet what to put in them.
func WriteAgent(ctx context.Context, db *sonic.DB, a Agent) error {
	return db.HSet(ctx, db.Key(AgentTable, agentKey), encode(a)).Err()
}
