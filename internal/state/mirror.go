package state

import (
	"context"
	"maps"
	"reflect"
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

// A delta is how one report differs from an earlier one.
type delta struct {
	rows []keyed // new or changed, in the order to write them
	// doubtful keys are to be deleted, unless they are among rows.
	doubtful []string
	witness  keyed
}

// compare adds the difference between two lists of rows. Between two reports
// most rows keep their place, and those cost one comparison.
func compare[T comparable](d *delta, before, after []T, store func(T) keyed) {
	for i := range max(len(before), len(after)) {
		if i < len(before) && i < len(after) && before[i] == after[i] {
			continue
		}
		var now keyed
		if i < len(after) {
			now = store(after[i])
			d.rows = append(d.rows, now)
		}
		if i < len(before) {
			if was := store(before[i]); was.key != now.key {
				d.doubtful = append(d.doubtful, was.key)
			}
		}
	}
}

// recall makes sure that written says what Redis holds, and reports whether it had to read that.
func (m *mirror) recall(ctx context.Context) (listed bool, err error) {
	if m.written != nil && time.Since(m.audited) < auditEvery {
		stored, err := m.db.HGetAll(ctx, m.witness.key).Result()
		if err != nil || maps.Equal(stored, encode(m.witness.row)) {
			return false, err
		}
	}
	stored, err := m.list(ctx)
	if err != nil {
		return false, err
	}
	m.written, m.audited = make(map[string]*remembered, len(stored)), time.Now()
	for key, row := range stored {
		m.written[key] = &remembered{row: row}
	}
	return true, nil
}

// changes returns the writes of a delta: its rows, then the deletions, then the witness.
func (m *mirror) changes(d delta) []change {
	m.pass++
	m.witness = d.witness
	var changes []change
	for _, r := range d.rows {
		changes = m.want(changes, r)
	}
	last := m.want(nil, d.witness)
	for _, key := range d.doubtful {
		if old := m.written[key]; old != nil && old.pass != m.pass {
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
	if a, b := reflect.ValueOf(before), reflect.ValueOf(r.row); b.Kind() == reflect.Struct && a.Type() == b.Type() {
		if before == r.row {
			return changes
		}
		if set := differences(a, b); len(set) > 0 {
			changes = append(changes, change{key: r.key, set: set})
		}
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
