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
	// diff compares a report with the one before, which may be empty.
	diff func(db *sonic.DB, before, after *Report) delta
	last *Report
}

// NewWriter returns the writer of STATE_DB.
func NewWriter(db *sonic.DB) *Writer {
	list := func(ctx context.Context) (map[string]hash, error) {
		return db.ReadTables(ctx, AgentTable, VIPTable, DIPTable, SCTTable, MCTTable, UpdateTable, ErrorTable)
	}
	return &Writer{mirror: mirror{db: db, list: list}, diff: stateDelta}
}

// Write publishes a report, which must not change afterwards.
func (w *Writer) Write(ctx context.Context, r *Report) (err error) {
	m := &w.mirror
	defer func() {
		if w.last = r; err != nil {
			m.written = nil
		}
	}()
	listed, err := m.recall(ctx)
	if err != nil {
		return err
	}
	if !listed && !w.last.Partial && !r.Partial {
		return m.apply(ctx, m.changes(w.diff(m.db, w.last, r)))
	}
	d := w.diff(m.db, &Report{}, r)
	for key := range m.written {
		if table, _, _ := strings.Cut(key, m.db.Separator()); !r.Partial || table == VIPTable || table == ErrorTable {
			d.doubtful = append(d.doubtful, key)
		}
	}
	return m.apply(ctx, m.changes(d))
}

// stateDelta puts the rows that echo the configuration, a server's and then the
// agent's, after the rest. Whoever has seen such an echo reads no older status.
func stateDelta(db *sonic.DB, before, after *Report) delta {
	d := delta{witness: keyed{db.Key(AgentTable, agentKey), after.Agent}}
	capped := func(pins []Pin) []Pin { return pins[:min(len(pins), MaxPinRows)] }
	compare(&d, before.Errors, after.Errors, func(r Error) keyed { return keyed{db.Key(ErrorTable, r.Key), r} })
	compare(&d, before.Updates, after.Updates, func(r Update) keyed { return keyed{db.Key(UpdateTable, r.VIP), r} })
	compare(&d, before.SCTs, after.SCTs, func(r SCT) keyed { return keyed{db.Key(SCTTable, r.VIP), r} })
	compare(&d, capped(before.Pins), capped(after.Pins), func(r Pin) keyed { return keyed{db.Key(MCTTable, r.VIP, r.Signature), r} })
	compare(&d, before.VIPs, after.VIPs, func(r VIP) keyed { return keyed{db.Key(VIPTable, r.Name), r} })
	compare(&d, before.DIPs, after.DIPs, func(r DIP) keyed { return keyed{db.Key(DIPTable, r.VIP, r.Name), r} })
	return d
}

// WriteAgent writes the agent's row and leaves all others as they are, for an
// agent that does not know yet what to put in them.
func WriteAgent(ctx context.Context, db *sonic.DB, a Agent) error {
	return db.HSet(ctx, db.Key(AgentTable, agentKey), encode(a)).Err()
}
