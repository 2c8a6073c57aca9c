package statedb

import (
	"context"
	"maps"
	"reflect"
	"strings"
	"time"

	"github.com/prism-lb/prism/pkg/sonic"
)

// auditEvery is how soon a row that somebody else changed is put right.
const auditEvery = time.Minute

// Writer keeps one database in step with an agent's reports. It writes only
// the fields that changed, removes rows that are no longer reported, an earlier
// agent's included, and puts everything back after a flush or a restart of
// Redis. It is for one goroutine.
type Writer struct {
	out batch
	// list reads every row that the Writer owns.
	list func(context.Context) (map[string]hash, error)
	// diff writes a report's rows, but for the witness, given the report before.
	diff func(p *pass, before, after *Report)
	// The witness is a row that every report has, and that is written last. When
	// Redis has another than the last report's, it was flushed or restored.
	witnessKey string
	witness    func(*Report) hash

	last    *Report // what the database holds; nil when that is not known
	audited time.Time
}

// NewWriter returns the writer of STATE_DB.
func NewWriter(db *sonic.DB) *Writer {
	return &Writer{
		out: batch{db: db},
		list: func(ctx context.Context) (map[string]hash, error) {
			return db.ReadTables(ctx, AgentTable, VIPTable, DIPTable, SCTTable, MCTTable, UpdateTable, ErrorTable)
		},
		diff:       diffState,
		witnessKey: db.Key(AgentTable, agentKey),
		witness:    func(r *Report) hash { return encodeAgent(r.Agent) },
	}
}

// Write publishes a report, which must not change afterwards.
func (w *Writer) Write(ctx context.Context, r *Report) error {
	before := w.last
	w.last = nil
	stored, before, err := w.recall(ctx, before, r.Partial)
	if err != nil {
		return err
	}
	p := &pass{ctx: ctx, out: &w.out, stored: stored}
	w.diff(p, before, r)
	for key := range stored {
		table, _, _ := strings.Cut(key, w.out.db.Separator())
		if key != w.witnessKey && (!r.Partial || table == VIPTable || table == ErrorTable) {
			p.gone = append(p.gone, key)
		}
	}
	p.sweep()
	p.put(w.witnessKey, nil, w.witness(r))
	if err = w.out.finish(ctx); err == nil {
		w.last = r
	}
	return err
}

// recall says what the database holds: the witness and the last report if that
// can be trusted, or else every row and an empty report.
func (w *Writer) recall(ctx context.Context, last *Report, partial bool) (map[string]hash, *Report, error) {
	if last != nil && last.Partial == partial && time.Since(w.audited) < auditEvery {
		witness, err := w.out.db.HGetAll(ctx, w.witnessKey).Result()
		if err != nil || maps.Equal(witness, w.witness(last)) {
			return map[string]hash{w.witnessKey: witness}, last, err
		}
	}
	stored, err := w.list(ctx)
	w.audited = time.Now()
	return stored, &Report{}, err
}

var (
	agentRows  = newTable[Agent](AgentTable)
	vipRows    = newTable[VIP](VIPTable)
	dipRows    = newTable[DIP](DIPTable)
	sctRows    = newTable[SCT](SCTTable)
	pinRows    = newTable[Pin](MCTTable)
	updateRows = newTable[Update](UpdateTable)
	errorRows  = newTable[Error](ErrorTable)
)

// diffState puts the rows that echo the configuration, a server's and then the
// agent's, after the rest. Whoever has seen such an echo reads no older status.
func diffState(p *pass, before, after *Report) {
	capped := func(pins []Pin) []Pin { return pins[:min(len(pins), MaxPinRows)] }
	compare(p, errorRows, before.Errors, after.Errors)
	compare(p, updateRows, before.Updates, after.Updates)
	compare(p, sctRows, before.SCTs, after.SCTs)
	compare(p, pinRows, capped(before.Pins), capped(after.Pins))
	compare(p, vipRows, before.VIPs, after.VIPs)
	compare(p, dipRows, before.DIPs, after.DIPs)
}

func encodeAgent(a Agent) hash { return agentRows.encode(reflect.ValueOf(a)) }

// WriteAgent writes the agent's row and leaves all others as they are, for an
// agent that does not know yet what to put in them.
func WriteAgent(ctx context.Context, db *sonic.DB, a Agent) error {
	return db.HSet(ctx, db.Key(AgentTable, agentKey), encodeAgent(a)).Err()
}
