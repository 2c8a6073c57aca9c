// The tests of this folder hold the YANG model to what the agent accepts.
package yang_test

import (
	"encoding/xml"
	"fmt"
	"maps"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/config/file"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dev/need"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

const model = "sonic-prism.yang"

// toXML maps rows onto the model as SONiC does.
func toXML(rows config.Rows) string {
	var out strings.Builder
	leaf := func(name, value string) {
		fmt.Fprintf(&out, "<%s>", name)
		_ = xml.EscapeText(&out, []byte(value))
		fmt.Fprintf(&out, "</%s>", name)
	}
	out.WriteString(`<sonic-prism xmlns="http://github.com/sonic-net/sonic-prism">`)
	for _, table := range schema.Tables {
		fmt.Fprintf(&out, "<%s>", table.Name)
		for key, row := range rows {
			id, _ := schema.ParseKey(key)
			if id.Table != table {
				continue
			}
			element := table.Name + "_LIST"
			if table == schema.Global {
				element = id.Name
			}
			fmt.Fprintf(&out, "<%s>", element)
			if id.Pool != "" {
				leaf("pool", id.Pool)
			}
			if table != schema.Global {
				leaf("name", id.Name)
			}
			for name, value := range row {
				values := []string{value}
				if strings.HasSuffix(name, "@") {
					values = strings.Split(value, ",")
				}
				for _, value := range values {
					leaf(strings.TrimSuffix(name, "@"), value)
				}
			}
			fmt.Fprintf(&out, "</%s>", element)
		}
		fmt.Fprintf(&out, "</%s>", table.Name)
	}
	return out.String() + "</sonic-prism>"
}

// agree checks that both the model and the agent accept rows, or both refuse them.
func agree(t *testing.T, what string, rows config.Rows, good bool) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "rows.xml")
	if err := os.WriteFile(path, []byte(toXML(rows)), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command(need.Program(t, "yanglint"), "-t", "config", model, path).CombinedOutput(); (err == nil) != good {
		t.Errorf("%.200s: want good = %v, but yanglint says %v %s", what, good, err, out)
	}
	if _, err := parse.Rows(rows); (err == nil) != good {
		t.Errorf("%.200s: want good = %v, but the agent says %v", what, good, err)
	}
}

func TestSamples(t *testing.T) {
	others, _ := filepath.Glob("../../sonic-vs/*config_db.json")
	for _, path := range append(others, "../../examples/config_db.json", "../../examples/prism.yaml") {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		f, err := file.Read(path, strings.NewReader(string(data)))
		if err != nil {
			t.Fatal(err)
		}
		agree(t, path, f.Rows, true)
	}
}

// base has a row in each table, in which any field can take any of its values.
func base() config.Rows {
	return config.Rows{
		"PRISM_GLOBAL|global": {"tunnel_source": "10.1.0.1", "tls_cert": "/c", "tls_key": "/k"},
		"PRISM_PORT|e":        {"id": "1"},
		"PRISM_POOL|p":        {},
		"PRISM_VIP|v":         {"address": "10.200.0.1", "port": "80", "mode": "nexthop", "vni": "1"},
		"PRISM_DIP|p|d":       {"address": "10.0.1.2"},
	}
}

// values returns good and bad values of a field, among them those at its limits.
func values(f *schema.Field) (good, bad []string) {
	name := strings.Repeat("a", schema.MaxName)
	switch {
	case f.Kind == schema.Number:
		beyond := func(n uint64, step int64) string {
			return new(big.Int).Add(new(big.Int).SetUint64(n), big.NewInt(step)).String()
		}
		return []string{strconv.FormatUint(f.Min, 10), strconv.FormatUint(f.Max, 10)}, []string{beyond(f.Min, -1), beyond(f.Max, 1)}
	case f.Words() != nil:
		return f.Words(), []string{"other"}
	case f.Kind == schema.Address:
		return []string{"223.0.0.1", "240.0.0.1", "2001:DB8:0::1", "ff::1", "::ffff:1.2.3.4"},
			[]string{"", "1.2.3", "01.2.3.4", "0.0.0.0", "224.0.0.1", "255.255.255.255", "::", "FF02::1", "fe80::1%eth0", "1.2.3.4/24"}
	case f.Kind == schema.Prefixes:
		many := "0.0.0.0/0"
		for i := 1; i < schema.MaxPrefixes; i++ {
			many += fmt.Sprintf(",10.%d.0.0/16", i)
		}
		return []string{"10.0.0.1/8,2001:db8::/32", many}, []string{"10.0.0.0/33", "x", many + ",::/0"}
	case f.Name == "pool":
		return []string{name, "0_a.B-c"}, []string{name + "a", "-a", "a:b", "a b", "é"}
	case f.Name == "target":
		return []string{"unix:///run/p4.sock", "[::1]:9559", "switch-1.example:65535"}, []string{"unix:x", "host", ":9559", "host:65536"}
	case f.Name == "metrics_address":
		return []string{":1", "127.0.0.1:9180"}, []string{"9180", "host:0", "http://host:9180"}
	}
	return []string{"/a/b.c?d=<e>&f"}, []string{"a/b", "/a\tb", "/" + strings.Repeat("a", 1000)}
}

func TestValues(t *testing.T) {
	for key := range base() {
		t.Run(key, func(t *testing.T) {
			t.Parallel()
			id, _ := schema.ParseKey(key)
			for i := range id.Table.Fields {
				f := &id.Table.Fields[i]
				good, bad := values(f)
				for i, value := range slices.Concat(good, bad) {
					rows := base()
					rows[key][f.Stored()] = value
					agree(t, f.Name+" "+value, rows, i < len(good))
				}
			}
		})
	}
}

func TestRules(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		good bool
		rows config.Rows
	}{
		{true, config.Rows{"PRISM_DIP|p|10.0.1.3": {}, "PRISM_DIP|p|2001:db8::3": {}, "PRISM_GLOBAL|global": {}}},
		{false, config.Rows{"PRISM_DIP|p|s1": {}}},
		{false, config.Rows{"PRISM_DIP|10.0.1.3": {}}},
		{false, config.Rows{"PRISM_DIP|p|a b": {"address": "10.0.1.3"}}},
		{false, config.Rows{"PRISM_DIP|p|10.0.1.3": {"wieght": "1"}}},
		{false, config.Rows{"PRISM_GLOBAL|other": {}}},
		{false, config.Rows{"PRISM_GLOBAL|global": {"tls_key": "/k"}}},
		{false, config.Rows{"PRISM_PORT|f": {}}},
		{false, config.Rows{"PRISM_PORT|f": {"id": "1"}}},
		{false, config.Rows{"PRISM_POOL|_p": {}}},
		{false, config.Rows{"PRISM_VIP|w": {"port": "81"}}},
		{false, config.Rows{"PRISM_VIP|w": {"address": "10.200.0.2"}}},
		{true, config.Rows{"PRISM_VIP|w": {"address": "10.200.0.1", "port": "81"}}},
		{false, config.Rows{"PRISM_VIP|w": {"address": "10.200.0.1", "port": "80"}}},
		{false, config.Rows{"PRISM_VIP|w": {"address": "10.200.0.1", "port": "81", "return_path": "direct"}}},
		{false, config.Rows{"PRISM_VIP|w": {"address": "10.200.0.1", "port": "81", "mode": "vxlan"}}},
		{false, config.Rows{"PRISM_VIP|w": {"address": "10.200.0.1", "port": "81", "mode": "vxlan", "vni": "1"}, "PRISM_GLOBAL|global": {}}},
	} {
		rows := base()
		maps.Copy(rows, c.rows)
		agree(t, fmt.Sprint(c.rows), rows, c.good)
	}
}

// A statement is a part of the model, in its XML form.
type statement struct {
	XMLName  xml.Name
	Name     string      `xml:"name,attr"`
	Value    string      `xml:"value,attr"`
	Children []statement `xml:",any"`
}

func (s statement) child(keyword, name string) statement {
	for _, c := range s.Children {
		if c.XMLName.Local == keyword && (name == "" || c.Name == name) {
			return c
		}
	}
	return statement{}
}

func TestSameLeavesAndDefaults(t *testing.T) {
	var module statement
	out, err := exec.Command(need.Program(t, "yanglint"), "-f", "yin", model).Output()
	if err == nil {
		err = xml.Unmarshal(out, &module)
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, table := range schema.Tables {
		container := module.child("container", "sonic-prism").child("container", table.Name)
		rows := container.child("list", table.Name+"_LIST")
		if table == schema.Global {
			rows = container.child("container", schema.GlobalName)
		} else if most := rows.child("max-elements", "").Value; most != strconv.Itoa(table.MaxRows) {
			t.Errorf("%s has at most %s rows in the model, and %d in the code", table.Name, most, table.MaxRows)
		}
		var got, want []string
		for _, leaf := range rows.Children {
			if strings.HasPrefix(leaf.XMLName.Local, "leaf") && !slices.Contains(strings.Fields(rows.child("key", "").Value), leaf.Name) {
				got = append(got, leaf.Name+"="+leaf.child("default", "").Value)
			}
		}
		for _, f := range table.Fields {
			want = append(want, f.Name+"="+f.Default)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s:\nmodel: %v\ncode:  %v", table.Name, got, want)
		}
	}
}
