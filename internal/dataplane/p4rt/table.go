package p4rt

import (
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// Table converts between a table's entries and their values.
type Table struct {
	Name    string
	ID      uint32
	Size    int
	Counted bool // see Schema.DirectCounter

	info    *p4config.Table
	key     []Field
	actions []*Action
}

// Action is one of a Table's actions.
type Action struct {
	Name string

	id     uint32
	params []Field
}

// SameIDs reports whether two tables encode their entries alike.
func (t *Table) SameIDs(other *Table) bool {
	return t.ID == other.ID && slices.Equal(t.key, other.key) &&
		slices.EqualFunc(t.actions, other.actions, func(a, b *Action) bool { return a.id == b.id && slices.Equal(a.params, b.params) })
}

// Row is an entry's values, in the order in which the fields were given to the
// Schema. Arrays keep it off the heap.
type Row struct {
	Key       [4]Value
	PrefixLen int     // of the key's LPM field
	Action    *Action // nil for a key alone
	Params    [12]Value
}

// Entry returns the message for a row.
func (t *Table) Entry(r *Row) *p4v1.TableEntry {
	e := &p4v1.TableEntry{TableId: t.ID, Match: make([]*p4v1.FieldMatch, 0, len(t.key))}
	for i, f := range t.key {
		switch {
		case !f.LPM:
			// One allocation holds the message and all that it points to.
			m := new(struct {
				match p4v1.FieldMatch
				kind  p4v1.FieldMatch_Exact_
				exact p4v1.FieldMatch_Exact
				bytes [16]byte
			})
			m.match.FieldId, m.match.FieldMatchType = f.id, &m.kind
			m.kind.Exact, m.exact.Value = &m.exact, r.Key[i].Append(m.bytes[:0])
			e.Match = append(e.Match, &m.match)
		case r.PrefixLen > 0: // a field that matches anything is left out
			e.Match = append(e.Match, &p4v1.FieldMatch{FieldId: f.id, FieldMatchType: &p4v1.FieldMatch_Lpm{
				Lpm: &p4v1.FieldMatch_LPM{Value: r.Key[i].Append(nil), PrefixLen: int32(r.PrefixLen)},
			}})
		}
	}
	if r.Action == nil {
		return e
	}
	a := new(struct {
		table  p4v1.TableAction
		kind   p4v1.TableAction_Action
		action p4v1.Action
	})
	e.Action, a.table.Type, a.kind.Action = &a.table, &a.kind, &a.action
	a.action.ActionId, a.action.Params = r.Action.id, make([]*p4v1.Action_Param, len(r.Action.params))
	for i, f := range r.Action.params {
		p := new(struct {
			param p4v1.Action_Param
			bytes [16]byte
		})
		p.param.ParamId, p.param.Value = f.id, r.Params[i].Append(p.bytes[:0])
		a.action.Params[i] = &p.param
	}
	return e
}

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// fieldSet collects the values of some fields, given by id in any order.
type fieldSet struct {
	fields []Field
	values []Value
	seen   uint32
}

// set returns the field that took the value.
func (s *fieldSet) set(id uint32, b []byte) (at int, err error) {
	at = slices.IndexFunc(s.fields, func(f Field) bool { return f.id == id })
	if at < 0 {
		return 0, invalid("there is no field %d", id)
	}
	f := &s.fields[at]
	if s.seen&(1<<at) != 0 {
		return 0, invalid("field %s is given twice", f.Name)
	}
	s.seen |= 1 << at
	if s.values[at], err = ParseValue(b, f.Width); err != nil {
		return 0, invalid("field %s: %v", f.Name, err)
	}
	return at, nil
}

func (s *fieldSet) complete() error {
	for i, f := range s.fields {
		if s.seen&(1<<i) == 0 && !f.LPM {
			return invalid("field %s is missing", f.Name)
		}
	}
	return nil
}

// ParseKey fills in r's key. Its errors, like ParseAction's, are gRPC statuses.
func (t *Table) ParseKey(e *p4v1.TableEntry, r *Row) error {
	if e.Priority != 0 {
		return invalid("table %s takes no priority", t.Name)
	}
	key := fieldSet{fields: t.key, values: r.Key[:]}
	for _, m := range e.Match {
		value, lpm := m.GetExact().GetValue(), m.GetLpm()
		if lpm != nil {
			value = lpm.Value
		}
		at, err := key.set(m.FieldId, value)
		if err != nil {
			return err
		}
		f := &t.key[at]
		if f.LPM != (lpm != nil) {
			return invalid("field %s has another kind of match", f.Name)
		}
		if lpm == nil {
			continue
		}
		if r.PrefixLen = int(lpm.PrefixLen); r.PrefixLen < 1 || r.PrefixLen > f.Width {
			return invalid("field %s: the prefix length %d is not from 1 to %d", f.Name, r.PrefixLen, f.Width)
		}
		if r.Key[at].trailingZeros() < f.Width-r.PrefixLen {
			return invalid("field %s has bits set beyond its prefix", f.Name)
		}
	}
	return key.complete()
}

// ParseAction fills in r's action and parameters.
func (t *Table) ParseAction(e *p4v1.TableEntry, r *Row) error {
	action := e.GetAction().GetAction()
	if action == nil {
		return invalid("an entry of table %s needs an action", t.Name)
	}
	at := slices.IndexFunc(t.actions, func(a *Action) bool { return a.id == action.ActionId })
	if at < 0 {
		return invalid("action %d is not for the entries of table %s", action.ActionId, t.Name)
	}
	r.Action = t.actions[at]
	params := fieldSet{fields: r.Action.params, values: r.Params[:]}
	for _, p := range action.Params {
		if _, err := params.set(p.ParamId, p.Value); err != nil {
			return err
		}
	}
	return params.complete()
}

// Header converts between a packet's metadata and its values.
type Header []Field

// Metadata returns the messages for values, which are in the Header's order.
// Those left out at the end are zero.
func (h Header) Metadata(values ...uint64) []*p4v1.PacketMetadata {
	metadata := make([]*p4v1.PacketMetadata, len(h))
	for i, f := range h {
		var v Value
		if i < len(values) {
			v.Lo = values[i]
		}
		metadata[i] = &p4v1.PacketMetadata{MetadataId: f.id, Value: v.Append(nil)}
	}
	return metadata
}

// Parse is the inverse of Metadata.
func (h Header) Parse(metadata []*p4v1.PacketMetadata) ([]Value, error) {
	set := fieldSet{fields: h, values: make([]Value, len(h))}
	for _, m := range metadata {
		if _, err := set.set(m.MetadataId, m.Value); err != nil {
			return nil, err
		}
	}
	return set.values, set.complete()
}
