package source

import (
	"time"

	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

// layer is one database's rows, and those that it has lost but that stay in force.
type layer struct {
	db      *sonic.DB
	rows    config.Rows
	changed config.Rows          // since the resolver last saw them; nil is a row that is gone
	held    map[string]time.Time // when each row was lost
	sum     statedb.Sum          // of the rows that are really there
	read    bool                 // rows are Redis's, and no longer the saved ones
	err     error                // why the database is not being followed
}

func newLayer(db *sonic.DB) *layer {
	return &layer{db: db, rows: config.Rows{}, changed: config.Rows{}, held: map[string]time.Time{}}
}

// apply takes a watch's changes. With hold, rows that are lost stay in force;
// at the first call, those are the saved rows that Redis does not have.
func (l *layer) apply(changes []sonic.Change, hold bool, now time.Time) {
	if !l.read {
		l.read = true
		for key := range l.rows {
			l.held[key] = now
		}
		if !hold {
			l.release(now, 0)
		}
	}
	for _, c := range changes {
		key := l.db.Key(c.Table, c.Key)
		old, exists := l.rows[key]
		if _, held := l.held[key]; !held {
			l.sum.Toggle(key, old)
		}
		delete(l.held, key)
		switch {
		case c.Row != nil:
			l.rows[key], l.changed[key] = c.Row, c.Row
			l.sum.Toggle(key, c.Row)
		case c.Lost && hold && exists:
			l.held[key] = now
		default:
			l.remove(key)
		}
	}
}

func (l *layer) remove(key string) {
	delete(l.held, key)
	delete(l.rows, key)
	l.changed[key] = nil
}

// release drops the rows that have been held for grace, and returns how many.
func (l *layer) release(now time.Time, grace time.Duration) (dropped int) {
	for key, since := range l.held {
		if now.Sub(since) >= grace {
			l.remove(key)
			dropped++
		}
	}
	return dropped
}
