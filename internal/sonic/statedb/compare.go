package statedb

import (
	"context"
	"reflect"
)

// A pass turns what a database holds into what a report says.
type pass struct {
	ctx context.Context
	out *batch
	// stored has the rows that were read from Redis and have not been put since.
	stored map[string]hash
	gone   []string // keys to delete once all else is written
	pairs  []any    // scratch
}

// compare writes the difference between two lists of rows, and reports whether
// their keys differ. Between two reports most rows keep their place, and those
// that are the same cost one comparison.
func compare[T comparable](p *pass, t *table, before, after []T) (rekeyed bool) {
	row := func(r *T) reflect.Value { return reflect.ValueOf(r).Elem() }
	for ; len(before) > 0 && len(after) > 0; before, after = before[1:], after[1:] {
		if before[0] == after[0] {
			continue
		}
		was, now := row(&before[0]), row(&after[0])
		if !t.sameKey(was, now) {
			break
		}
		p.update(t, was, now)
	}
	separator := p.out.db.Separator()
	rest := make(map[string]*T, len(before))
	for i := range before {
		rest[t.key(row(&before[i]), separator)] = &before[i]
	}
	for i := range after {
		now := row(&after[i])
		key := t.key(now, separator)
		if was := rest[key]; was != nil {
			p.update(t, row(was), now)
			delete(rest, key)
		} else {
			p.put(key, nil, t.encode(now))
		}
	}
	for key := range rest {
		p.gone = append(p.gone, key)
	}
	return len(before)+len(after) > 0
}

// update writes the fields in which a row differs from its last version. Under
// load every server's row changes in every report, so this has to be cheap.
func (p *pass) update(t *table, was, now reflect.Value) {
	p.pairs = p.pairs[:0]
	for _, f := range t.fields {
		if value := now.Field(f.index); !value.Equal(was.Field(f.index)) {
			p.pairs = append(p.pairs, f.word, word(value))
		}
	}
	if len(p.pairs) > 0 {
		p.out.add("HSET", t.key(now, p.out.db.Separator()), p.pairs...)
	}
	p.out.endRow(p.ctx)
}

// put makes a key hold to. Unless it was read from Redis, it is taken to hold from.
func (p *pass) put(key string, from, to hash) {
	if stored, ok := p.stored[key]; ok {
		from = stored
		delete(p.stored, key)
	}
	if _, ok := from["WRONGTYPE"]; ok { // see sonic.Change
		from = nil
		p.out.add("DEL", key)
	}
	var set, unset []any
	for field, value := range to {
		if was, ok := from[field]; !ok || was != value {
			set = append(set, field, value)
		}
	}
	for field := range from {
		if _, ok := to[field]; !ok {
			unset = append(unset, field)
		}
	}
	if set != nil {
		p.out.add("HSET", key, set...)
	}
	if unset != nil {
		p.out.add("HDEL", key, unset...)
	}
	p.out.endRow(p.ctx)
}

// sweep deletes the rows that are gone.
func (p *pass) sweep() {
	for _, key := range p.gone {
		p.out.add("DEL", key)
		p.out.endRow(p.ctx)
	}
}
