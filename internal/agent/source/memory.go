package source

import (
	"encoding/json"
	"strconv"

	"github.com/prism-lb/prism/pkg/config"
)

// Memory is what a Source needs after a restart.
type Memory struct {
	// Rows are those in force, of both databases.
	Rows config.Rows `json:"rows"`
	// Marked says that this CONFIG_DB uses CONFIG_DB_INITIALIZED, so that one
	// without the key has been flushed.
	Marked bool `json:"marked"`
}

// AppendJSON implements statedir.Appender. All rows are saved after each change,
// while the core carries it out, and encoding/json is slow with so many maps.
func (m *Memory) AppendJSON(b []byte) []byte {
	b = appendObject(append(b, `{"rows":`...), m.Rows, func(b []byte, row map[string]string) []byte {
		return appendObject(b, row, appendString)
	})
	return append(strconv.AppendBool(append(b, `,"marked":`...), m.Marked), '}')
}

func appendObject[V any](b []byte, object map[string]V, appendValue func([]byte, V) []byte) []byte {
	b, comma := append(b, '{'), ""
	for key, value := range object {
		b = appendString(append(b, comma...), key)
		b, comma = appendValue(append(b, ':'), value), ","
	}
	return append(b, '}')
}

func appendString(b []byte, s string) []byte {
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(s) // a string cannot fail
			return append(b, quoted...)
		}
	}
	return append(append(append(b, '"'), s...), '"')
}
