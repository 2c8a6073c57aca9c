package file

import (
	"io"
	"maps"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

// A sortedRow is a row of CONFIG_DB as a file has it: in clean spelling if it
// is good, and otherwise as it is stored.
type sortedRow struct {
	schema.ID
	fields map[string]string
}

func sorted(rows config.Rows) []sortedRow {
	var all []sortedRow
	for key, row := range rows {
		if id, appl := schema.ParseKey(key); id.Table != nil && !appl {
			if clean, faults := id.Table.Clean(row); len(faults) == 0 {
				row = clean
			}
			all = append(all, sortedRow{id, row})
		}
	}
	slices.SortFunc(all, func(a, b sortedRow) int { return a.Compare(b.ID) })
	return all
}

// ConfigDB returns CONFIG_DB's rows in the shape of a config_db.json, ready to
// be encoded. It has every table, so that applying it restores them all.
func ConfigDB(rows config.Rows) map[string]map[string]map[string]any {
	tables := map[string]map[string]map[string]any{}
	for _, t := range schema.Tables {
		tables[t.Name] = map[string]map[string]any{}
	}
	for _, row := range sorted(rows) {
		fields := map[string]any{}
		for name, value := range row.fields {
			if name, isList := strings.CutSuffix(name, "@"); isList {
				fields[name] = strings.Split(value, ",")
			} else {
				fields[name] = value
			}
		}
		tables[row.Table.Name][strings.TrimPrefix(row.Key(), row.Table.Name+"|")] = fields
	}
	return tables
}

// WriteYAML writes CONFIG_DB's rows. It writes every section, so that applying
// the file restores them all.
func WriteYAML(w io.Writer, rows config.Rows) error {
	top := mapping()
	vips, pools, global, ports := child(top, "vips"), child(top, "pools"), child(top, "global"), child(top, "ports")
	settings, dips := map[string]*yaml.Node{}, map[string]*yaml.Node{}
	pool := func(name string) *yaml.Node {
		if settings[name] == nil {
			settings[name] = child(pools, name)
		}
		return settings[name]
	}
	for _, row := range sorted(rows) {
		switch row.Table {
		case schema.Global:
			if row.ID == schema.GlobalID {
				fill(global, row, 0)
			}
		case schema.Port:
			fill(child(ports, row.Name), row, yaml.FlowStyle)
		case schema.Pool:
			fill(pool(row.Name), row, 0)
		case schema.VIP:
			fill(child(vips, row.Name), row, yaml.FlowStyle)
		case schema.DIP:
			if dips[row.Pool] == nil {
				dips[row.Pool] = child(pool(row.Pool), "dips")
			}
			fill(child(dips[row.Pool], row.Name), row, yaml.FlowStyle)
		}
	}
	enc := yaml.NewEncoder(w)
	enc.SetIndent(2)
	if err := enc.Encode(top); err != nil {
		return err
	}
	return enc.Close()
}

func mapping() *yaml.Node { return &yaml.Node{Kind: yaml.MappingNode} }

// text is quoted wherever YAML would take it for something else.
func text(s string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: strings.ToValidUTF8(s, "\ufffd")}
}

func child(parent *yaml.Node, name string) *yaml.Node {
	n := mapping()
	parent.Content = append(parent.Content, text(name), n)
	return n
}

// fill gives n a row's fields, in the order of the table's.
func fill(n *yaml.Node, row sortedRow, style yaml.Style) {
	n.Style = style
	order := row.Table.FieldNames()
	names := slices.Sorted(maps.Keys(row.fields))
	slices.SortStableFunc(names, func(a, b string) int {
		return slices.Index(order, schema.Fold(a)) - slices.Index(order, schema.Fold(b))
	})
	for _, name := range names {
		value := text(row.fields[name])
		f, _ := row.Table.Field(name)
		if strings.HasSuffix(name, "@") {
			items := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
			for item := range strings.SplitSeq(value.Value, ",") {
				items.Content = append(items.Content, text(item))
			}
			value = items
		} else if f != nil && (f.Kind == schema.Number || f.Kind == schema.Bool) {
			value.Tag = ""
		}
		n.Content = append(n.Content, text(strings.TrimSuffix(name, "@")), value)
	}
}
