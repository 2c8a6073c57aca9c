package file

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/prism-lb/prism/internal/config/schema"
)

// maxSteps bounds a walk, which aliases could otherwise make endless. It is
// above what a file of the largest size holds without them.
const maxSteps = schema.MaxFile / 4

// A walker collects the rows of a parsed file.
type walker struct {
	*File
	mistakes []mistake
	count    map[*schema.Table]int
	steps    int
}

// An entry is one key of a mapping, with its value.
type entry struct {
	name  string
	line  int
	value *yaml.Node
}

func (w *walker) fail(line int, err error) {
	if !w.stopped() {
		w.mistakes = append(w.mistakes, mistake{line, err})
	}
}

func (w *walker) stopped() bool { return len(w.mistakes) > maxErrors || w.steps > maxSteps }

// abandon ends the walk.
func (w *walker) abandon(line int, err error) {
	w.fail(line, err)
	w.steps = maxSteps + 1
}

func (w *walker) top(n *yaml.Node) {
	entries := w.entries(entry{"the file", n.Line, n})
	sonic := slices.ContainsFunc(entries, func(e entry) bool {
		return strings.HasPrefix(schema.Fold(e.name), "prism_") || e.name == "DEVICE_METADATA"
	})
	for _, e := range entries {
		if name := schema.Fold(e.name); !sonic || slices.Contains(sections, name) {
			w.section(e)
		} else if strings.HasPrefix(name, "prism") {
			w.table(e)
		}
	}
}

var sections = []string{"vips", "pools", "global", "ports"}

// section reads a part of the YAML form.
func (w *walker) section(e entry) {
	switch schema.Fold(e.name) {
	case "vips":
		w.rows(schema.VIP, "", e)
	case "ports":
		w.rows(schema.Port, "", e)
	case "global":
		w.markGiven(schema.Global)
		w.row(schema.GlobalID, e.line, w.entries(e))
	case "pools":
		w.markGiven(schema.Pool)
		for _, pool := range w.entries(e) {
			var fields []entry
			for _, field := range w.entries(pool) {
				if schema.Fold(field.name) == "dips" {
					w.rows(schema.DIP, pool.name, field)
				} else {
					fields = append(fields, field)
				}
			}
			w.row(schema.ID{Table: schema.Pool, Name: pool.name}, pool.line, fields)
		}
	default:
		w.fail(e.line, schema.Unknown("section", e.name, sections))
	}
}

// table reads one of Prism's tables in a config_db.json.
func (w *walker) table(e entry) {
	for _, t := range schema.Tables {
		if t.Name == strings.ToUpper(schema.Fold(e.name)) {
			w.rows(t, "", e)
			return
		}
	}
	w.fail(e.line, schema.Unknown("table", e.name, schema.ConfigTables()))
}

// markGiven notes a table as given. Pools and their servers go together.
func (w *walker) markGiven(t *schema.Table) {
	w.Tables[t] = true
	if t == schema.Pool || t == schema.DIP {
		w.Tables[schema.Pool], w.Tables[schema.DIP] = true, true
	}
}

func (w *walker) rows(t *schema.Table, pool string, e entry) {
	w.markGiven(t)
	for _, row := range w.entries(e) {
		id := schema.ID{Table: t, Pool: pool, Name: row.name}
		if first, rest, ok := strings.Cut(row.name, "|"); ok && t == schema.DIP && pool == "" {
			id.Pool, id.Name = schema.Trim(first), schema.Trim(rest)
		}
		if t == schema.Global {
			id.Name = strings.ToLower(id.Name)
		}
		if t == schema.DIP && isNull(row.value) { // a server named by its address needs no fields
			w.row(id, row.line, nil)
		} else {
			w.row(id, row.line, w.entries(row))
		}
	}
}

func (w *walker) row(id schema.ID, line int, fields []entry) {
	key := id.Key()
	if err := id.Check(); err != nil {
		w.fail(line, err)
		return
	}
	if first, twice := w.lines[place{key: key}]; twice {
		w.fail(line, fmt.Errorf("%s is given on line %d too; keep one", key, first))
		return
	}
	w.lines[place{key: key}] = line
	row := map[string]string{}
	for _, e := range fields {
		if err := w.field(id, row, e); err != nil {
			w.fail(e.line, fmt.Errorf("%s: %w", key, err))
		}
	}
	if len(row) == 0 && id.Table.Optional() {
		return
	}
	if w.count[id.Table]++; w.count[id.Table] > id.Table.MaxRows {
		w.abandon(line, fmt.Errorf("%s holds at most %d rows", id.Table.Name, id.Table.MaxRows))
	}
	w.Rows[key] = row
}

var octal = regexp.MustCompile(`^\+?0[0-9]`)

func (w *walker) field(id schema.ID, row map[string]string, e entry) error {
	if e.name == "NULL" {
		return nil
	}
	f, err := id.Table.Field(e.name)
	if err != nil {
		if id.Table == schema.Pool {
			return schema.Unknown("field", e.name, append([]string{"dips"}, id.Table.FieldNames()...))
		}
		return err
	}
	at := place{id.Key(), f.Name}
	if first, twice := w.lines[at]; twice {
		return fmt.Errorf("%s is given on line %d too; keep one", f.Name, first)
	}
	w.lines[at] = e.line
	text, ok := scalar(e.value, f.Kind == schema.Prefixes)
	switch {
	case !ok:
		return fmt.Errorf("%s takes %s, not a list or a mapping; put quotes around a value in brackets", f.Name, f.Values())
	case f.Kind == schema.Number && e.value.Style == 0 && octal.MatchString(text):
		return fmt.Errorf("%s %s: a leading zero is ambiguous, since YAML may read it as octal; leave it out", f.Name, schema.Quote(text))
	}
	value, err := f.Clean(text)
	if err == nil && value != "" {
		row[f.Stored()] = value
	}
	return err
}

// scalar returns a node's text. If lists are allowed, their items are joined by commas.
func scalar(n *yaml.Node, list bool) (string, bool) {
	switch n = follow(n); {
	case isNull(n):
		return "", true
	case n.Kind != yaml.SequenceNode || !list:
		return n.Value, n.Kind == yaml.ScalarNode
	}
	var text strings.Builder
	for _, item := range n.Content {
		value, ok := scalar(item, false)
		if !ok {
			return "", false
		}
		if text.WriteString(value + ","); text.Len() > schema.MaxValue {
			break // it is too long already
		}
	}
	return text.String(), true
}

func follow(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// entries returns what a mapping holds, with what its "<<" keys merge into it.
func (w *walker) entries(of entry) []entry {
	var entries []entry
	seen := map[string]bool{}
	for queue := []*yaml.Node{of.value}; len(queue) > 0 && !w.stopped(); queue = queue[1:] {
		n := follow(queue[0])
		if isNull(n) {
			w.fail(of.line, fmt.Errorf("nothing follows %s; if it is to be empty, write {}", schema.Quote(of.name)))
			continue
		}
		if n.Kind != yaml.MappingNode {
			w.fail(of.line, fmt.Errorf(`%s must hold lines of the form "name: value", with a space after the colon and no "-"`, schema.Quote(of.name)))
			continue
		}
		own := map[string]int{}
		for pair := range slices.Chunk(n.Content, 2) {
			key, value := follow(pair[0]), follow(pair[1])
			if w.steps+1+len(value.Content) > maxSteps {
				w.abandon(key.Line, errors.New("aliases make the file too large"))
				return nil
			}
			w.steps++
			name := schema.Trim(key.Value)
			switch first, twice := own[name]; {
			case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
				queue, w.steps = append(queue, value.Content...), w.steps+len(value.Content)
			case key.Tag == "!!merge":
				queue = append(queue, value)
			case twice:
				w.fail(key.Line, fmt.Errorf("%s is given on line %d too; keep one", schema.Quote(name), first))
			case !seen[name]:
				entries = append(entries, entry{name, key.Line, value})
			}
			own[name], seen[name] = key.Line, true
		}
	}
	return entries
}
