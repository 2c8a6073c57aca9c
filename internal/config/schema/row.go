package schema

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// ID names a row, in whichever database.
type ID struct {
	Table *Table
	Pool  string // of a row of DIP
	Name  string
}

// GlobalID names the one row of Global.
var GlobalID = ID{Table: Global, Name: GlobalName}

// ParseKey returns the row that a Redis key of CONFIG_DB or APPL_DB names, and
// whether it is APPL_DB's. The ID's Table is nil if it is none of Prism's.
func ParseKey(key string) (id ID, appl bool) {
	end := strings.IndexAny(key, "|:")
	if end < 0 {
		return ID{}, false
	}
	table, separator, rest := key[:end], key[end:end+1], key[end+1:]
	appl = separator == ":"
	for _, t := range Tables {
		if !appl && table == t.Name || appl && table == t.Appl && table != "" {
			id = ID{Table: t, Name: rest}
			if pool, name, ok := strings.Cut(rest, separator); ok && t == DIP && pool != "" {
				id.Pool, id.Name = pool, name
			}
		}
	}
	return id, appl
}

// Key returns the row's key in CONFIG_DB.
func (id ID) Key() string { return id.key(id.Table.Name, "|") }

// ApplKey returns the row's key in APPL_DB.
func (id ID) ApplKey() string { return id.key(id.Table.Appl, ":") }

func (id ID) key(table, separator string) string {
	if id.Pool != "" {
		table += separator + id.Pool
	}
	return table + separator + id.Name
}

// Compare orders rows as Tables does, and then by name.
func (id ID) Compare(other ID) int {
	if id.Table != other.Table {
		return slices.Index(Tables, id.Table) - slices.Index(Tables, other.Table)
	}
	return cmp.Or(strings.Compare(id.Pool, other.Pool), strings.Compare(id.Name, other.Name))
}

// Check reports a name that a row may not have.
func (id ID) Check() error {
	switch {
	case id.Table == Global && id.Name != GlobalName:
		return fmt.Errorf("row name %s: the one row of %s is %q", Quote(id.Name), Global.Name, GlobalName)
	case id.Table != DIP:
		return checkName(id.Table.Keys[0], id.Name, false)
	case id.Pool == "":
		return fmt.Errorf("server %s has no pool; its key is the table, the pool and then the server's name", Quote(id.Name))
	}
	return cmp.Or(checkName("pool", id.Pool, false), checkName("server", id.Name, true))
}

// checkName allows colons only where a name may be an IPv6 address.
func checkName(what, name string, colons bool) error {
	ok := len(name) > 0 && len(name) <= MaxName
	for i := 0; ok && i < len(name); i++ {
		c := name[i]
		ok = 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' ||
			i > 0 && (c == '_' || c == '.' || c == '-') || colons && c == ':'
	}
	if !ok {
		return fmt.Errorf("%s name %s: use %s", what, Quote(name), nameForm)
	}
	return nil
}

// A Fault is what is wrong with one field of a row.
type Fault struct {
	Field string // as Table.Fields has it or, if unknown, as it was written
	Err   error
}

// Fold returns a word as field and section names are spelt.
func Fold(word string) string {
	return folder.Replace(strings.ToLower(strings.TrimSuffix(Trim(word), "@")))
}

var folder = strings.NewReplacer("-", "_", " ", "_")

// Field finds a field by any spelling of its name.
func (t *Table) Field(name string) (*Field, error) {
	if f := t.field(name); f != nil {
		return f, nil
	}
	if f := t.field(Fold(name)); f != nil {
		return f, nil
	}
	return nil, Unknown("field", name, t.FieldNames())
}

func (t *Table) field(name string) *Field {
	for i := range t.Fields {
		if t.Fields[i].Name == name {
			return &t.Fields[i]
		}
	}
	return nil
}

// FieldNames lists the table's fields.
func (t *Table) FieldNames() []string {
	names := make([]string, len(t.Fields))
	for i := range t.Fields {
		names[i] = t.Fields[i].Name
	}
	return names
}

// Clean returns a row with its fields and values spelt as Prism stores them,
// and the faults of those that it had to leave out. It asks for no field to be
// present, because APPL_DB may hold only part of a row.
func (t *Table) Clean(row map[string]string) (map[string]string, []Fault) {
	clean := make(map[string]string, len(row))
	if len(row) > MaxFields {
		return clean, []Fault{{"", fmt.Errorf("the row has %d fields, and %s has only %d", len(row), t.Name, len(t.Fields))}}
	}
	if _, ok := row["WRONGTYPE"]; ok {
		return clean, []Fault{{"", fmt.Errorf("the key does not hold a hash; delete it, and write the row with HSET")}}
	}
	var faults []Fault
	for _, name := range slices.Sorted(maps.Keys(row)) {
		if name == "NULL" {
			continue
		}
		f, err := t.Field(name)
		if err != nil {
			faults = append(faults, Fault{name, err})
			continue
		}
		value, err := f.Clean(row[name])
		if first, twice := clean[f.Stored()]; err == nil && twice && first != value {
			err = fmt.Errorf("%s is spelt in two ways, with the values %s and %s; remove one", f.Name, Quote(first), Quote(value))
		}
		if err != nil {
			faults = append(faults, Fault{f.Name, err})
		} else if value != "" {
			clean[f.Stored()] = value
		}
	}
	return clean, faults
}

// Optional reports whether a row of the table with no fields is the same as no row.
func (t *Table) Optional() bool { return t == Pool || t == Global }
