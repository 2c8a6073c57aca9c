package statedb

import (
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// hash is a Redis hash.
type hash = map[string]string

// A table says how the structs of one type are stored as rows.
type table struct {
	prefix []string // the parts of a key that all rows share
	keys   []int    // the fields that are the other parts
	fields []field
}

type field struct {
	index int
	name  string
	word  any // name, converted once
}

// newTable describes rows of T, whose keys start with the parts of prefix.
func newTable[T any](prefix ...string) *table {
	t := &table{prefix: prefix}
	for f := range reflect.TypeFor[T]().Fields() {
		if _, isKey := f.Tag.Lookup("key"); isKey {
			t.keys = append(t.keys, f.Index[0])
		} else {
			name := f.Tag.Get("json")
			t.fields = append(t.fields, field{f.Index[0], name, name})
		}
	}
	return t
}

// only leaves the table with the named fields.
func (t *table) only(names ...string) *table {
	t.fields = slices.DeleteFunc(t.fields, func(f field) bool { return !slices.Contains(names, f.name) })
	return t
}

func (t *table) key(row reflect.Value, separator string) string {
	parts := append(make([]string, 0, 4), t.prefix...)
	for _, i := range t.keys {
		parts = append(parts, row.Field(i).String())
	}
	return strings.Join(parts, separator)
}

func (t *table) sameKey(a, b reflect.Value) bool {
	return !slices.ContainsFunc(t.keys, func(i int) bool { return a.Field(i).String() != b.Field(i).String() })
}

// encode returns a row's fields, without the parts of its key.
func (t *table) encode(row reflect.Value) hash {
	h := make(hash, len(t.fields))
	for _, f := range t.fields {
		h[f.name] = format(row.Field(f.index))
	}
	return h
}

// word is format for a command's argument. The client prints a whole number
// that it gets by pointer, which takes no memory.
func word(v reflect.Value) any {
	if v.CanInt() || v.CanUint() {
		return v.Addr().Interface()
	}
	return format(v)
}

func format(v reflect.Value) string {
	switch {
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10)
	case v.CanUint():
		return strconv.FormatUint(v.Uint(), 10)
	case v.CanFloat():
		return strconv.FormatFloat(v.Float(), 'f', -1, 64)
	case v.Kind() == reflect.Bool:
		return strconv.FormatBool(v.Bool())
	}
	return v.String()
}

// decode is the inverse of encode; key is without the table's name. A field
// that is missing or unreadable stays zero, since the writer may be of another
// release.
func decode[T any](key, separator string, h hash) T {
	var row T
	var last reflect.Value // the part of the key that takes the rest of it
	for field, value := range reflect.ValueOf(&row).Elem().Fields() {
		if _, isKey := field.Tag.Lookup("key"); isKey {
			if last.IsValid() {
				var part string
				part, key, _ = strings.Cut(key, separator)
				last.SetString(part)
			}
			last = value
			last.SetString(key)
		} else {
			parseInto(value, h[field.Tag.Get("json")])
		}
	}
	return row
}

func parseInto(v reflect.Value, text string) {
	switch {
	case v.CanInt():
		n, _ := strconv.ParseInt(text, 10, 64)
		v.SetInt(n)
	case v.CanUint():
		n, _ := strconv.ParseUint(text, 10, 64)
		v.SetUint(n)
	case v.CanFloat():
		if f, err := strconv.ParseFloat(text, 64); err == nil && f-f == 0 { // JSON has no NaN or infinity
			v.SetFloat(f)
		}
	case v.Kind() == reflect.Bool:
		v.SetBool(text == "true")
	default:
		v.SetString(text)
	}
}
