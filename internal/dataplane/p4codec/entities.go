package p4codec

import (
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// TableEntity wraps a table entry. Like CounterEntity, it makes its nested messages in one allocation.
func TableEntity(entry *p4v1.TableEntry) *p4v1.Entity {
	e := new(struct {
		entity p4v1.Entity
		kind   p4v1.Entity_TableEntry
	})
	e.entity.Entity, e.kind.TableEntry = &e.kind, entry
	return &e.entity
}

// CounterEntity names one cell of a counter.
func CounterEntity(counter p4rt.Array, index int) *p4v1.Entity {
	e := new(struct {
		entity p4v1.Entity
		kind   p4v1.Entity_CounterEntry
		cell   p4v1.CounterEntry
		index  p4v1.Index
	})
	e.entity.Entity, e.kind.CounterEntry = &e.kind, &e.cell
	e.cell.CounterId, e.cell.Index, e.index.Index = counter.ID, &e.index, int64(index)
	return &e.entity
}

// DirectCounterEntity names the counter of a table entry. Data may be nil.
func DirectCounterEntity(key *p4v1.TableEntry, data *p4v1.CounterData) *p4v1.Entity {
	return &p4v1.Entity{Entity: &p4v1.Entity_DirectCounterEntry{DirectCounterEntry: &p4v1.DirectCounterEntry{TableEntry: key, Data: data}}}
}
