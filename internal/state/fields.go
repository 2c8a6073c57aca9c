package state

import (
	"reflect"
	"strconv"
	"strings"
	"sync"
)

// hash is a Redis hash.
type hash = map[string]string

// encode returns a row's fields, without the parts of its key.
func encode(row any) hash {
	if h, ok := row.(hash); ok {
		return h
	}
	v := reflect.ValueOf(row)
	h := make(hash, v.NumField())
	for i, name := range fieldNames(v.Type()) {
		if name != "" {
			h[name] = format(v.Field(i))
		}
	}
	return h
}

// differences returns the names and values of the fields of a struct that differ
// in an earlier one of its type. Under load every server's row changes in every
// report, so this has to be cheap.
func differences(before, after reflect.Value) (set []string) {
	for i, name := range fieldNames(after.Type()) {
		if value := after.Field(i); name != "" && !value.Equal(before.Field(i)) {
			set = append(set, name, format(value))
		}
	}
	return set
}

var namesByType sync.Map

// fieldNames returns each field's name in Redis, or "" for a part of the key.
func fieldNames(t reflect.Type) []string {
	if names, ok := namesByType.Load(t); ok {
		return names.([]string)
	}
	var names []string
	for field := range t.Fields() {
		name := field.Tag.Get("json")
		if _, isKey := field.Tag.Lookup("key"); isKey {
			name = ""
		}
		names = append(names, name)
	}
	namesByType.Store(t, names)
	return names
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
