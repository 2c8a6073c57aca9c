package state

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	// batchRows bounds one transaction, so that Redis stays free for its other users.
	batchRows = 1000
	// auditEvery is how soon a row that somebody else changed is put right.
	auditEvery = time.Minute
)

// A keyed row is a comparable struct or a hash, and its Redis key.
type keyed struct {
	key string
	row any
}

// mirror makes the keys that it owns in one database hold the given rows.
type mirror struct {
	db *sonic.DB
	// list reads every row that the mirror owns.
	list func(context.Context) (map[string]hash, error)

	written map[string]*remembered // nil when not known
	audited time.Time
	pass    uint64
	// witness is a row that is always written. When Redis has another, the
	// database was flushed or restored.
	witness keyed
}

type remembered struct {
	row  any
	pass uint64 // the last that wanted this row
}

// A change is what turns one stored row into another.
type change struct {
	key     string
	replace bool // delete the key first
	set     []string
	unset   []string
}

// sync writes the rows that differ, in order, then deletes the rest unless
// they are to be spared, and then writes the witness.
func (m *mirror) sync(ctx context.Context, rows []keyed, witness keyed, spare func(key string) bool) error {
	err := m.recall(ctx)
	if err == nil {
		err = m.apply(ctx, m.changes(rows, witness, spare))
	}
	if err != nil {
		m.written = nil
	}
	m.witness = witness
	return err
}

// recall makes sure that written says what Redis holds.
func (m *mirror) recall(ctx context.Context) error {
	if m.written != nil && time.Since(m.audited) < auditEvery {
		stored, err := m.db.HGetAll(ctx, m.witness.key).Result()
		if err != nil || maps.Equal(stored, encode(m.witness.row)) {
			return err
		}
	}
	stored, err := m.list(ctx)
	if err != nil {
		return err
	}
	m.written, m.audited = make(map[string]*remembered, len(stored)), time.Now()
	for key, row := range stored {
		m.written[key] = &remembered{row: row}
	}
	return nil
}

func (m *mirror) changes(rows []keyed, witness keyed, spare func(string) bool) []change {
	m.pass++
	var changes []change
	for _, r := range rows {
		changes = m.want(changes, r)
	}
	last := m.want(nil, witness)
	for key, old := range m.written {
		if old.pass != m.pass && !spare(key) {
			changes = append(changes, change{key: key, replace: true})
			delete(m.written, key)
		}
	}
	return append(changes, last...)
}

// want notes that a row is wanted, and appends the change that this takes.
func (m *mirror) want(changes []change, r keyed) []change {
	old := m.written[r.key]
	if old == nil {
		old = &remembered{row: hash(nil)}
		m.written[r.key] = old
	}
	before := old.row
	old.row, old.pass = r.row, m.pass
	if _, isHash := r.row.(hash); !isHash && before == r.row {
		return changes
	}
	from, to := encode(before), encode(r.row)
	c := change{key: r.key}
	if _, c.replace = from["WRONGTYPE"]; c.replace { // see sonic.Change
		from = nil
	}
	for field, value := range to {
		if was, ok := from[field]; !ok || was != value {
			c.set = append(c.set, field, value)
		}
	}
	for field := range from {
		if _, ok := to[field]; !ok {
			c.unset = append(c.unset, field)
		}
	}
	if len(c.set)+len(c.unset) == 0 {
		return changes
	}
	return append(changes, c)
}

func (m *mirror) apply(ctx context.Context, changes []change) error {
	for batch := range slices.Chunk(changes, batchRows) {
		_, err := m.db.TxPipelined(ctx, func(tx redis.Pipeliner) error {
			for _, c := range batch {
				if c.replace {
					tx.Del(ctx, c.key)
				}
				if len(c.set) > 0 {
					tx.HSet(ctx, c.key, c.set)
				}
				if len(c.unset) > 0 {
					tx.HDel(ctx, c.key, c.unset...)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
