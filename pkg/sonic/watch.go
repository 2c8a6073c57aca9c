package sonic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"time"
)

// errNotInitialized is a watch's status while CONFIG_DB is not loaded.
var errNotInitialized = errors.New("CONFIG_DB is not loaded yet: its key " + InitializedKey +
	" is not 1 (SONiC sets it; elsewhere, run: redis-cli -n 4 SET " + InitializedKey + " 1)")

// A Change says what a row now holds.
type Change struct {
	Table string
	Key   string // without the table's name
	// Row is the whole row, or nil if it is gone. SONiC's NULL field is left
	// out. A key that is not a hash has the one field WRONGTYPE.
	Row map[string]string
	// Lost marks a row that went without being deleted: in a flush, or while
	// Redis was out of reach. Its writer may be about to put it back. If the
	// writer deletes it instead, through a Producer, that is a second Change.
	Lost bool
}

// WatchOptions say what Watch follows and whom it tells. The functions are
// called one at a time, on the goroutine that called Watch.
type WatchOptions struct {
	Tables []string
	// OnChange gets every row in its first call, even if there are none, and
	// afterwards those that differ. It may keep what it is given. The rows of
	// one transaction come in one call, unless writers never pause.
	OnChange func([]Change)
	// OnStatus, if set, gets the reason whenever the tables cannot be followed,
	// and nil once they can.
	OnStatus func(error)
	// Unmarked, if set, is asked whenever CONFIG_DB has no InitializedKey. True
	// takes the database as loaded, which suits a Redis that is not SONiC's.
	Unmarked func() bool
}

// Watch follows tables until ctx ends. It only reads, so it is safe on tables
// that another program consumes. It reconnects by itself, and notices a flush
// within seconds although Redis sends no event for one. On a server without
// keyspace events it falls back to reading the tables every second. It hands
// over nothing from a CONFIG_DB that is not Initialized.
func (db *DB) Watch(ctx context.Context, o WatchOptions) {
	w := &watcher{db: db, WatchOptions: o, seed: maphash.MakeSeed()}
	retry(ctx, w.session, func(err error) { w.report(fmt.Errorf("%s: %w", db.name, err)) })
}

// maxRounds bounds the search for a moment between transactions.
const maxRounds = 4

// lostRow is the digest of a row that was handed over as Lost.
const lostRow = 0

type watcher struct {
	db *DB
	WatchOptions
	seed   maphash.Seed
	known  map[string]uint64 // a digest of each row handed over; nil before the first call
	status *string           // the last one reported

	server  serverState
	relist  bool      // events alone will not bring known up to date
	flushed bool      // and rows may have gone without one
	checked time.Time // when the server's settings were last read
	silent  bool      // the server cannot be relied on for news
}

func (w *watcher) session(ctx context.Context) error {
	channel := "__keyspace@" + w.db.id() + "__:"
	patterns := []string{channel + InitializedKey}
	for _, table := range w.Tables {
		patterns = append(patterns, channel+globEscaper.Replace(table+w.db.separator)+"*")
	}
	sub, err := subscribe(ctx, w.db, patterns)
	if err != nil {
		return err
	}
	defer sub.close()
	if w.server, err = w.db.serverState(ctx, w.Unmarked); err != nil {
		return err
	}
	w.relist, w.flushed, w.checked = true, true, time.Time{}
	for {
		if err := w.step(ctx, sub); err != nil {
			return err
		}
		if err := sub.wait(ctx); err != nil {
			return err
		}
	}
}

// step hands over whatever has changed.
func (w *watcher) step(ctx context.Context, sub *subscription) error {
	if time.Since(w.checked) >= time.Second {
		events, err := w.db.sendsEvents(ctx)
		if err != nil {
			return err
		}
		silent := !events || !w.server.countsFlushes
		w.relist = w.relist || silent || w.silent
		w.checked, w.silent = time.Now(), silent
	}
	deleted := map[string]bool{}
	for ctx.Err() == nil {
		rows, err := w.gather(ctx, sub, deleted)
		if err != nil {
			return err
		}
		// What was read counts only if the server was not flushed meanwhile.
		before := w.server
		if w.server, err = w.db.serverState(ctx, w.Unmarked); err != nil {
			return err
		}
		if w.server != before {
			w.relist, w.flushed = true, true
		} else if !w.server.loaded {
			w.report(errNotInitialized)
			break
		} else {
			w.deliver(rows, deleted)
			w.relist, w.flushed = false, false
			w.report(nil)
			break
		}
	}
	return nil
}

// gather reads the rows that may have changed, and again those that change
// meanwhile, so that it ends with whole transactions. It notes in deleted the
// keys whose last event was a deletion.
func (w *watcher) gather(ctx context.Context, sub *subscription, deleted map[string]bool) (map[string]map[string]string, error) {
	rows := map[string]map[string]string{}
	for round := range maxRounds {
		if err := sub.sync(ctx); err != nil {
			return nil, err
		}
		events, overflow := sub.take()
		delete(events, InitializedKey)
		maps.Copy(deleted, events)
		var err error
		switch {
		case !w.server.loaded:
			return nil, nil
		case overflow || w.relist && round == 0:
			rows, err = w.list(ctx)
		case len(events) > 0:
			err = w.db.read(ctx, slices.Collect(maps.Keys(events)), rows)
		default:
			return rows, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// list reads every row, with nil for the known ones that are gone.
func (w *watcher) list(ctx context.Context) (map[string]map[string]string, error) {
	rows := make(map[string]map[string]string, len(w.known))
	for key := range w.known {
		rows[key] = nil
	}
	return rows, w.db.scan(ctx, w.Tables, func(keys []string) error { return w.db.read(ctx, keys, rows) })
}

// deliver hands over the rows that differ from what was last handed over.
func (w *watcher) deliver(rows map[string]map[string]string, deleted map[string]bool) {
	first := w.known == nil
	if first {
		w.known = make(map[string]uint64, len(rows))
	}
	var changes []Change
	for key, row := range rows {
		old, known := w.known[key]
		lost := false
		if row != nil {
			if w.known[key] = w.digest(row); w.known[key] == old {
				continue
			}
		} else if !known || old == lostRow && !deleted[key] {
			continue
		} else if lost = w.flushed && !deleted[key]; lost {
			w.known[key] = lostRow
		} else {
			delete(w.known, key)
		}
		table, rest, _ := strings.Cut(key, w.db.separator)
		changes = append(changes, Change{Table: table, Key: rest, Row: row, Lost: lost})
	}
	if first || len(changes) > 0 {
		slices.SortFunc(changes, func(a, b Change) int {
			return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(a.Key, b.Key))
		})
		w.OnChange(changes)
	}
}

// digest sums up a row, whatever the order of its fields. It is never lostRow.
func (w *watcher) digest(row map[string]string) uint64 {
	var sum uint64
	for field, value := range row {
		sum += maphash.Comparable(w.seed, [2]string{field, value})
	}
	return sum | 1
}

func (w *watcher) report(err error) {
	status := fmt.Sprint(err)
	if w.OnStatus != nil && (w.status == nil || *w.status != status) {
		w.status = &status
		w.OnStatus(err)
	}
}
