package config

import "github.com/prism-lb/prism/internal/config/schema"

// Rows holds Redis hashes by key: "PRISM_DIP|web|s1" for a row of CONFIG_DB,
// and "PRISM_DIP_TABLE:web:s1" for one of APPL_DB.
type Rows map[string]map[string]string

// A RowError says why a row is refused.
type RowError struct {
	Key    string // the row's key in Redis
	Field  string // the field most to blame, if there is one
	Reason string // names the field, the value and the remedy
}

// Error gives the key and the reason, on one line.
func (e *RowError) Error() string {
	if quoted := schema.Quote(e.Key); quoted != `"`+e.Key+`"` {
		return quoted + ": " + e.Reason
	}
	return e.Key + ": " + e.Reason
}
