package p4rt

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
)

// Field is a match field, an action's parameter, or a member of a digest or of
// a packet's metadata.
type Field struct {
	Name  string
	Width int
	LPM   bool // a match field by longest prefix; otherwise exact

	id uint32
}

// Array is an indexed counter or meter.
type Array struct {
	ID   uint32
	Size int
}

// Schema finds what a caller needs in a P4Info, by full name or by alias. Each
// lookup states the shape that it expects. What the lookups return must not be
// used unless Err is nil after the last of them.
type Schema struct {
	info     *p4config.P4Info
	problems []string
}

// NewSchema returns a Schema of info.
func NewSchema(info *p4config.P4Info) *Schema { return &Schema{info: info} }

// Err names everything that was looked up and is missing or has another shape.
func (s *Schema) Err() error {
	if len(s.problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(s.problems, "; "))
}

func (s *Schema) problem(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(s.problems, text) {
		s.problems = append(s.problems, text)
	}
}

type named interface{ GetPreamble() *p4config.Preamble }

func find[T named](s *Schema, all []T, kind, name string) (found T, ok bool) {
	for _, each := range all {
		if p := each.GetPreamble(); p.GetAlias() == name || p.GetName() == name || strings.HasSuffix(p.GetName(), "."+name) {
			return each, true
		}
	}
	s.problem("%s %s is missing", kind, name)
	return found, false
}

type declared interface {
	GetId() uint32
	GetName() string
	GetBitwidth() int32
}

// resolve returns want with its ids. A field that the caller does not know of
// is a problem too, since it could not fill it in.
func resolve[T declared](s *Schema, owner string, have []T, want []Field) []Field {
	want = slices.Clone(want)
	for i, w := range want {
		at := slices.IndexFunc(have, func(h T) bool { return h.GetName() == w.Name })
		if at < 0 {
			s.problem("%s lacks field %s", owner, w.Name)
			continue
		}
		if width := int(have[at].GetBitwidth()); width != w.Width {
			s.problem("field %s of %s has %d bits, not %d", w.Name, owner, width, w.Width)
		}
		want[i].id = have[at].GetId()
	}
	for _, h := range have {
		if !slices.ContainsFunc(want, func(w Field) bool { return w.Name == h.GetName() }) {
			s.problem("%s has an unknown field %s", owner, h.GetName())
		}
	}
	return want
}

// Table finds a table whose key is exactly the given fields.
func (s *Schema) Table(name string, key ...Field) *Table {
	t := &Table{Name: name}
	info, ok := find(s, s.info.GetTables(), "table", name)
	if !ok {
		return t
	}
	t.ID, t.Size, t.info = info.Preamble.Id, int(info.Size), info
	t.key = resolve(s, "table "+name, info.MatchFields, key)
	for _, have := range info.MatchFields {
		for _, want := range key {
			kind := p4config.MatchField_EXACT
			if want.LPM {
				kind = p4config.MatchField_LPM
			}
			if have.Name == want.Name && have.GetMatchType() != kind {
				s.problem("field %s of table %s is matched as %v, not %v", want.Name, name, have.GetMatchType(), kind)
			}
		}
	}
	return t
}

// Action finds one of a table's actions, whose parameters are exactly those given.
func (s *Schema) Action(t *Table, name string, params ...Field) *Action {
	a := &Action{Name: name}
	if t.info == nil {
		return a
	}
	own := slices.DeleteFunc(slices.Clone(s.info.GetActions()), func(a *p4config.Action) bool {
		return !slices.ContainsFunc(t.info.ActionRefs, func(ref *p4config.ActionRef) bool {
			return ref.Id == a.GetPreamble().GetId() && ref.Scope != p4config.ActionRef_DEFAULT_ONLY
		})
	})
	if info, ok := find(s, own, "table "+t.Name+"'s action", name); ok {
		a.id, a.params = info.Preamble.Id, resolve(s, "action "+name, info.Params, params)
		t.actions = append(t.actions, a)
	}
	return a
}

// DirectCounter requires that a table counts the hits of each entry.
func (s *Schema) DirectCounter(t *Table) {
	t.Counted = slices.ContainsFunc(s.info.GetDirectCounters(), func(c *p4config.DirectCounter) bool { return c.DirectTableId == t.ID })
	if t.info != nil && !t.Counted {
		s.problem("table %s lacks a direct counter", t.Name)
	}
}

// Counter finds an indexed counter.
func (s *Schema) Counter(name string) Array {
	c, _ := find(s, s.info.GetCounters(), "counter", name)
	return Array{c.GetPreamble().GetId(), int(c.GetSize())}
}

// Meter finds an indexed meter.
func (s *Schema) Meter(name string) Array {
	m, _ := find(s, s.info.GetMeters(), "meter", name)
	return Array{m.GetPreamble().GetId(), int(m.GetSize())}
}

// Header finds the metadata of "packet_in" or "packet_out".
func (s *Schema) Header(name string, fields ...Field) Header {
	info, ok := find(s, s.info.GetControllerPacketMetadata(), "controller header", name)
	if !ok {
		return nil
	}
	return resolve(s, "header "+name, info.Metadata, fields)
}

// Digest returns the id of a digest that is a struct of these fields, in this order.
func (s *Schema) Digest(name string, fields ...Field) uint32 {
	info, ok := find(s, s.info.GetDigests(), "digest", name)
	if !ok {
		return 0
	}
	var have []*p4config.Action_Param
	for i, member := range s.info.GetTypeInfo().GetStructs()[info.GetTypeSpec().GetStruct().GetName()].GetMembers() {
		have = append(have, &p4config.Action_Param{
			Id: uint32(i + 1), Name: member.Name, Bitwidth: member.GetTypeSpec().GetBitstring().GetBit().GetBitwidth(),
		})
	}
	for i, field := range resolve(s, "digest "+name, have, fields) {
		if field.id != 0 && int(field.id) != i+1 {
			s.problem("field %s of digest %s is in place %d, not %d", field.Name, name, field.id, i+1)
		}
	}
	return info.Preamble.Id
}
