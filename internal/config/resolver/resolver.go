// Package resolver decides which rows of the configuration are in force, and
// makes typed values of them.
package resolver

import (
	"cmp"
	"maps"
	"slices"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

// A Resolver decides which rows are in force while the databases change. A row
// of APPL_DB is laid over CONFIG_DB's field by field. A bad row changes nothing:
// its last good version stays. A row that clashes with one in force waits until
// the clash is gone. A Resolver is for one goroutine at a time.
type Resolver struct {
	sources  map[string]*source // by Redis key
	bad      map[string]*source // those with a fault of their own
	pending  map[schema.ID]bool // rows that may not be in force as written
	accepted *acceptedRows
	config   config.Config
	calls    uint64
}

// A source is a row as one database has it.
type source struct {
	id         schema.ID
	raw, clean map[string]string
	fault      *schema.Fault
	seen       uint64 // the last call that had it
}

// New returns a Resolver that goes on from what an earlier one's
// InForce returned, or from nothing.
func New(inForce config.Rows) *Resolver {
	r := &Resolver{
		sources:  map[string]*source{},
		bad:      map[string]*source{},
		pending:  map[schema.ID]bool{},
		accepted: newAcceptedRows(),
	}
	defaults, _ := newVersion(schema.GlobalID, layers{})
	r.accepted.add(defaults)
	r.Resolve(inForce, nil)
	return r
}

// Resolve takes all the rows that the databases now hold, and returns the
// configuration in force and the rows refused, in order of key. Only the rows
// that differ from the last call's are parsed. The Config shares memory with
// later ones, so nobody may change it.
func (r *Resolver) Resolve(configDB, applDB config.Rows) (config.Config, []*config.RowError) {
	r.calls++
	if seen := r.read(configDB) + r.read(applDB); seen != len(r.sources) {
		for key, s := range r.sources {
			if s.seen != r.calls {
				r.forget(key)
			}
		}
	}
	return r.Update(nil)
}

// Update is Resolve for a caller that knows what has changed: it takes only
// those rows, of either database, with nil for a row that is gone. Its cost does
// not grow with the number of servers in other pools.
func (r *Resolver) Update(changed config.Rows) (config.Config, []*config.RowError) {
	r.calls++
	r.read(changed)
	for key, row := range changed {
		if row == nil {
			r.forget(key)
		}
	}
	// A change that is let in may make room for one that was refused.
	refused, progress := r.settle()
	for try := 1; try < maxTries && progress && len(refused) > 0; try++ {
		refused, progress = r.settle()
	}
	r.config = r.accepted.snapshot(r.config)
	return r.config, r.errors(refused)
}

// InForce returns the rows behind the last Config, in clean spelling, each under
// the key that it has in its database. Nobody may change the rows.
func (r *Resolver) InForce() config.Rows {
	rows := make(config.Rows, len(r.accepted.rows))
	for id, v := range r.accepted.rows {
		if v.config != nil {
			rows[id.Key()] = v.config
		}
		if v.appl != nil {
			rows[id.ApplKey()] = v.appl
		}
	}
	return rows
}

// read notes the rows that have changed, and returns how many sources it saw.
func (r *Resolver) read(rows config.Rows) (seen int) {
	for key, row := range rows {
		s := r.sources[key]
		if row == nil || s != nil && s.seen == r.calls {
			continue
		}
		if s == nil || !maps.Equal(s.raw, row) {
			id, _ := schema.ParseKey(key)
			if id.Table == nil {
				continue
			}
			s = newSource(id, row)
			r.sources[key], r.pending[id] = s, true
			if delete(r.bad, key); s.fault != nil {
				r.bad[key] = s
			}
		}
		s.seen = r.calls
		seen++
	}
	return seen
}

func (r *Resolver) forget(key string) {
	if s := r.sources[key]; s != nil {
		delete(r.sources, key)
		delete(r.bad, key)
		r.pending[s.id] = true
	}
}

func newSource(id schema.ID, row map[string]string) *source {
	s := &source{id: id, raw: maps.Clone(row)}
	if err := id.Check(); err != nil {
		s.fault = &schema.Fault{Err: err}
	} else if clean, faults := id.Table.Clean(row); len(faults) > 0 {
		s.fault = &faults[0]
	} else {
		s.clean = clean
	}
	return s
}

func newVersion(id schema.ID, l layers) (version, *schema.Fault) {
	value, fault := typed(id, l)
	return version{id, l, value}, fault
}

// requested returns a row as the databases ask for it. Where one of them has a bad
// row, that is its last good one.
func (r *Resolver) requested(id schema.ID) layers {
	layer := func(key string, inForce map[string]string) map[string]string {
		switch s := r.sources[key]; {
		case s == nil || s.id != id:
			return nil
		case s.fault != nil:
			return inForce
		default:
			return s.clean
		}
	}
	inForce := r.accepted.rows[id]
	return layers{layer(id.Key(), inForce.config), layer(id.ApplKey(), inForce.appl)}
}

// settle tries the pending rows, and reports whether a second try might differ.
func (r *Resolver) settle() (refused faults, progress bool) {
	refused = faults{}
	var wanted []version
	for _, id := range slices.SortedFunc(maps.Keys(r.pending), schema.ID.Compare) {
		old, want := r.accepted.rows[id].layers, r.requested(id)
		if want.equal(old) {
			continue
		}
		if want.absent() && id != schema.GlobalID {
			r.accepted.remove(id)
			continue
		}
		v, fault := newVersion(id, want)
		if fault == nil {
			wanted = append(wanted, v)
			continue
		}
		refused[id] = fault
		// What is left in one database of a row that was deleted from the
		// other must not keep the row alive.
		deleted := old.config != nil && want.config == nil || old.appl != nil && want.appl == nil
		if deleted && missing(id, want) != nil {
			r.accepted.remove(id)
			progress = true
		}
	}
	maps.Copy(refused, r.accepted.admit(wanted))
	progress = progress || slices.ContainsFunc(wanted, func(v version) bool { return refused[v.id] == nil })
	r.pending = map[schema.ID]bool{}
	for _, id := range slices.SortedFunc(maps.Keys(refused), schema.ID.Compare) {
		r.pending[id] = true
		progress = r.admitHalf(id) || progress
	}
	return refused, progress
}

// admitHalf lets in one database's change to a row, where both have changed it
// and the result was refused.
func (r *Resolver) admitHalf(id schema.ID) bool {
	old, want := r.accepted.rows[id].layers, r.requested(id)
	for _, half := range []layers{{want.config, old.appl}, {old.config, want.appl}} {
		if half.equal(old) || half.equal(want) || half.absent() {
			continue
		}
		if v, fault := newVersion(id, half); fault == nil && len(r.accepted.replace(v)) == 0 {
			return true
		}
	}
	return false
}

func (r *Resolver) errors(refused faults) []*config.RowError {
	var errs []*config.RowError
	for key, s := range r.bad {
		errs = append(errs, &config.RowError{Key: key, Field: s.fault.Field, Reason: s.fault.Err.Error()})
	}
	for id, fault := range refused {
		if key := r.blame(id, fault); r.bad[key] == nil {
			errs = append(errs, &config.RowError{Key: key, Field: fault.Field, Reason: fault.Err.Error()})
		}
	}
	slices.SortFunc(errs, func(a, b *config.RowError) int { return cmp.Compare(a.Key, b.Key) })
	return errs
}

// blame returns the key of the database's row that brought a fault about.
func (r *Resolver) blame(id schema.ID, fault *schema.Fault) string {
	old, want := r.accepted.rows[id].layers, r.requested(id)
	switch {
	case want.appl == nil || sameRow(want.appl, old.appl) && want.config != nil:
		return id.Key()
	case want.config == nil || sameRow(want.config, old.config) || want.appl[fault.Field] != "":
		return id.ApplKey()
	}
	return id.Key()
}
