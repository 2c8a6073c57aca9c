package state

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"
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
	for field, value := range v.Fields() {
		if _, isKey := field.Tag.Lookup("key"); isKey {
			continue
		}
		if value.CanFloat() {
			h[field.Tag.Get("json")] = strconv.FormatFloat(value.Float(), 'f', -1, 64)
		} else {
			h[field.Tag.Get("json")] = fmt.Sprint(value)
		}
	}
	return h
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
