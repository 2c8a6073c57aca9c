package p4rt

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// Nearly all updates are short: a table entry with one exact key, and no action or
// one of one parameter. The generated code allocates eighteen times to carry one
// across. This file writes and reads the same bytes without allocating for each.

// Protobuf tags, from the outside in.
const (
	tagUpdate     = 4<<3 | 2 // WriteRequest.updates
	tagUpdateType = 1 << 3
	tagEntity     = 2<<3 | 2
	tagTableEntry = 2<<3 | 2
	tagTableID    = 1 << 3
	tagMatch      = 2<<3 | 2
	tagFieldID    = 1 << 3
	tagExact      = 2<<3 | 2
	tagExactValue = 1<<3 | 2
	tagChoice     = 3<<3 | 2 // TableEntry.action
	tagAction     = 1<<3 | 2 // TableAction.action
	tagActionID   = 1 << 3
	tagParam      = 4<<3 | 2
	tagParamID    = 2 << 3
	tagParamValue = 3<<3 | 2
)

// SetEntry makes a row the entity of u. A short one is put there already encoded, so u
// is then only fit to be sent. Its bytes are appended to buf, which is returned.
func (t *Table) SetEntry(u *p4v1.Update, r *Row, buf []byte) []byte {
	if len(t.key) != 1 || t.key[0].LPM || r.Action != nil && len(r.Action.params) != 1 {
		u.Entity = &p4v1.Entity{Entity: &p4v1.Entity_TableEntry{TableEntry: t.Entry(r)}}
		return buf
	}
	w := shortWriter{bytes: buf}
	w.open(tagEntity, tagTableEntry)
	w.number(tagTableID, t.ID)
	w.open(tagMatch)
	w.number(tagFieldID, t.key[0].id)
	w.open(tagExact, tagExactValue)
	w.bytes = r.Key[0].Append(w.bytes)
	if w.close(3); r.Action != nil {
		w.open(tagChoice, tagAction)
		w.number(tagActionID, r.Action.id)
		w.open(tagParam)
		w.number(tagParamID, r.Action.params[0].id)
		w.open(tagParamValue)
		w.bytes = r.Params[0].Append(w.bytes)
	}
	w.close(w.depth)
	u.ProtoReflect().SetUnknown(w.bytes[len(buf):len(w.bytes):len(w.bytes)])
	return w.bytes
}

// shortWriter writes nested fields whose lengths each take one byte.
type shortWriter struct {
	bytes  []byte
	starts [6]int // of the fields that are open
	depth  int
}

func (w *shortWriter) number(tag byte, v uint32) { w.bytes = appendNumber(w.bytes, tag, uint64(v)) }

func (w *shortWriter) open(tags ...byte) {
	for _, tag := range tags {
		w.bytes = append(w.bytes, tag, 0)
		w.starts[w.depth] = len(w.bytes)
		w.depth++
	}
}

func (w *shortWriter) close(fields int) {
	for range fields {
		w.depth--
		start := w.starts[w.depth]
		w.bytes[start-1] = byte(len(w.bytes) - start)
	}
}

// shortUpdate is the message of a short update, with all that it points to.
type shortUpdate struct {
	update     p4v1.Update
	entity     p4v1.Entity
	entityKind p4v1.Entity_TableEntry
	entry      p4v1.TableEntry
	matches    [1]*p4v1.FieldMatch
	match      p4v1.FieldMatch
	matchKind  p4v1.FieldMatch_Exact_
	exact      p4v1.FieldMatch_Exact
	choice     p4v1.TableAction
	choiceKind p4v1.TableAction_Action
	action     p4v1.Action
	params     [1]*p4v1.Action_Param
	param      p4v1.Action_Param
}

// parse reports false, and has no effect, unless b is a short update in the form
// that protobuf libraries write.
func (s *shortUpdate) parse(b []byte) bool {
	r := shortReader{bytes: b}
	kind := r.number(tagUpdateType)
	r.enter(tagEntity, tagTableEntry)
	table := r.number(tagTableID)
	match := shortReader{bytes: r.field(tagMatch)}
	field := match.number(tagFieldID)
	match.enter(tagExact, tagExactValue)

	var action, param uint32
	hasAction := len(r.bytes) > 0
	if hasAction {
		r.enter(tagChoice, tagAction)
		action = r.number(tagActionID)
		r.enter(tagParam)
		param = r.number(tagParamID)
		r.enter(tagParamValue)
	}
	if r.bad || match.bad {
		return false
	}
	s.update.Type, s.update.Entity = p4v1.Update_Type(kind), &s.entity
	s.entity.Entity, s.entityKind.TableEntry = &s.entityKind, &s.entry
	s.entry.TableId, s.entry.Match, s.matches[0] = table, s.matches[:], &s.match
	s.match.FieldId, s.match.FieldMatchType = field, &s.matchKind
	s.matchKind.Exact, s.exact.Value = &s.exact, match.bytes
	if hasAction {
		s.entry.Action, s.choice.Type, s.choiceKind.Action = &s.choice, &s.choiceKind, &s.action
		s.action.ActionId, s.action.Params, s.params[0] = action, s.params[:], &s.param
		s.param.ParamId, s.param.Value = param, r.bytes
	}
	return true
}

// shortReader reads the fields that it is told to expect, and notes any surprise.
type shortReader struct {
	bytes []byte
	bad   bool
}

func (r *shortReader) number(tag byte) uint32 {
	if len(r.bytes) > 0 && r.bytes[0] == tag {
		if v, n := protowire.ConsumeVarint(r.bytes[1:]); n > 0 && v <= math.MaxInt32 {
			r.bytes = r.bytes[1+n:]
			return uint32(v)
		}
	}
	r.bad = true
	return 0
}

func (r *shortReader) field(tag byte) []byte {
	b := r.bytes
	if len(b) < 2 || b[0] != tag || b[1] >= 0x80 || int(b[1]) > len(b)-2 {
		r.bad = true
		return nil
	}
	r.bytes = b[2+b[1]:]
	return b[2 : 2+b[1]]
}

// enter goes into fields, each of which must be the last of its message.
func (r *shortReader) enter(tags ...byte) {
	for _, tag := range tags {
		inner := r.field(tag)
		r.bytes, r.bad = inner, r.bad || len(r.bytes) > 0
	}
}

// unmarshalWrite is proto.Unmarshal for an empty request, which keeps pointers into b.
func unmarshalWrite(b []byte, request *p4v1.WriteRequest) error {
	const slab = 32
	var spare []shortUpdate
	for len(b) > 0 {
		if len(spare) == 0 {
			spare = make([]shortUpdate, slab)
		}
		r := shortReader{bytes: b}
		if update := r.field(tagUpdate); !r.bad && spare[0].parse(update) {
			request.Updates, spare, b = append(request.Updates, &spare[0].update), spare[1:], r.bytes
			continue
		}
		_, _, n := protowire.ConsumeField(b)
		if n < 0 {
			return protowire.ParseError(n)
		}
		if err := (proto.UnmarshalOptions{Merge: true}).Unmarshal(b[:n], request); err != nil {
			return err
		}
		b = b[n:]
	}
	return nil
}
