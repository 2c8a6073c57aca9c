package file

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config/parse"
)

func read(text string) (*File, error) { return Read("f", strings.NewReader(text)) }

func samples(t testing.TB) (all []string) {
	for _, name := range []string{"prism.yaml", "config_db.json"} {
		data, err := os.ReadFile("../../../examples/" + name)
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, string(data))
	}
	return all
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want, err := read(samples(t)[0])
	if err != nil {
		t.Fatal(err)
	}
	if _, err := parse.Rows(want.Rows); err != nil || len(want.Rows) != 10 {
		t.Fatalf("the sample has %d rows, and %v", len(want.Rows), err)
	}
	encode := func(e encoding.Encoding) func(string) string {
		return func(s string) string { s, _ = e.NewEncoder().String(s); return s }
	}
	replace := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	for name, change := range map[string]func(string) string{
		"as it is":           replace(),
		"UTF-8 with a mark":  encode(unicode.UTF8BOM),
		"UTF-16LE":           encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":           encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, unmarked": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE, unmarked": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":             encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"a code page":        func(s string) string { return encode(charmap.Windows1252)(replace("# Apply", "# Café: apply")(s)) },
		"CRLF":               replace("\n", "\r\n"),
		"CR":                 replace("\n", "\r"),
		"no-break spaces":    replace(" ", "\u00a0"),
		"trailing spaces":    replace("\n", " \t\n"),
		"letter case":        replace("vips", "VIPs", "dips", "DIPs", "port", "Port", "vxlan", "VXLAN", "db8", "DB8", "true", "Yes", "PRISM_VIP", "Prism_Vip"),
		"hyphens":            replace("idle_timeout", "idle-timeout"),
		"quoted and not":     replace(": 443", `: " 443 "`, `"8080"`, "8080", `"true"`, "true"),
		"addresses":          replace("10.0.1.2", "10.0.1.2/32", "2001:db8:200::1", "2001:0db8:0200:0:0:0:0:1"),
		"document marks":     func(s string) string { return "---\n" + s + "---\n" },
		"a whole config_db":  replace(`"PRISM_DIP"`, `"BANNER": {"x": {"motd": "\ud83d\ude00\/"}}, "PRISM_DIP"`),
	} {
		for i, sample := range samples(t) {
			if got, err := read(change(sample)); err != nil || !reflect.DeepEqual(got.Rows, want.Rows) {
				t.Errorf("%s, sample %d: got %v, %v", name, i, got, err)
			}
		}
	}
}

func TestAnchors(t *testing.T) {
	f, err := read("pools:\n  a:\n    dips:\n      1.0.0.1: &x {weight: 2, port: 81}\n      1.0.0.2: *x\n      1.0.0.3: {<<: *x, weight: 3}\n      1.0.0.4:\n")
	want := "map[PRISM_DIP|a|1.0.0.1:map[port:81 weight:2] PRISM_DIP|a|1.0.0.2:map[port:81 weight:2] PRISM_DIP|a|1.0.0.3:map[port:81 weight:3] PRISM_DIP|a|1.0.0.4:map[]]"
	if err != nil || fmt.Sprint(f.Rows) != want {
		t.Errorf("got %v, %v", f, err)
	}
}

func TestMistakes(t *testing.T) {
	var many strings.Builder
	for i := range schema.MaxVIPs + 1 {
		fmt.Fprintf(&many, "  v%d: {}\n", i)
	}
	for _, c := range []struct{ text, want string }{
		{"", "f: the file is empty"},
		{"# nothing\n---\n", "f: the file is empty"},
		{`{"DEVICE_METADATA": {}}`, "f: the file is empty, or has none of Prism's"},
		{"vips:\n", `f: line 1: nothing follows "vips"`},
		{"vip: {}", `f: line 1: unknown section "vip"; did you mean "vips"?`},
		{"{\n\"PRISM_VIPS\": {}}", `f: line 2: unknown table "PRISM_VIPS"; did you mean "PRISM_VIP"?`},
		{"vips:\n  a:\n    adress: 1.0.0.1\n    port: 0\n", "f: line 3: PRISM_VIP|a: unknown field \"adress\"; did you mean \"address\"?\nf: line 4: PRISM_VIP|a: port \"0\""},
		{"pools:\n  a:\n    dip: {}\n", `f: line 3: PRISM_POOL|a: unknown field "dip"; did you mean "dips"?`},
		{"{\"PRISM_DIP\": {\n\"a|b\": {\n\"weight\": \"x\"}}}", `f: line 3: PRISM_DIP|a|b: weight "x"`},
		{"vips:\n  a: {port: 080}\n", `f: line 2: PRISM_VIP|a: port "080": a leading zero is ambiguous`},
		{"vips:\n  a: {port: [80]}\n", "f: line 2: PRISM_VIP|a: port takes a whole number"},
		{"vips:\n  a: {}\n  a: {}\n", `f: line 3: "a" is given on line 2 too`},
		{"vips:\n  a:\n    port: 1\n    Port: 2\n", "f: line 4: PRISM_VIP|a: port is given on line 3 too"},
		{"vips:\n  my vip: {}\n", `f: line 2: VIP name "my vip"`},
		{"vips:\n- a\n", `f: line 1: "vips" must hold lines of the form`},
		{"vips:\n\ta: {}\n", "f: line 2: YAML cannot be indented with tabs"},
		{"```yaml\nvips: {}\n```\n", "f: line 1: this is Markdown's code fence"},
		{"// saved on Monday\n{\n\"PRISM_VIP\": {}\n}", "f: line 1: JSON has no comments"},
		{"vips: {}\n---\npools: {}\n", "f: line 2: a second document"},
		{"vips:\n  a: b: c\n", "f: line 2: mapping values are not allowed"},
		{"{\"PRISM_VIP\": {\n\"a\": {\n", "f: line 2: not valid JSON: unexpected end"},
		{"\x7fELF\x02\x01\x00\x00x", "f: this is not a text file"},
		{"vips: &a {<<: *a}", "f: line 1: aliases make the file too large"},
		{"vips:\n" + many.String(), "f: line 2050: PRISM_VIP holds at most 2048 rows"},
		{strings.Repeat("#", schema.MaxFile+1), "f: a file has at most 16 MiB"},
	} {
		if _, err := read(c.text); err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %s", c.text, err, c.want)
		}
	}
}

// FuzzRead checks that whatever is read can be written and read again.
func FuzzRead(f *testing.F) {
	for _, sample := range samples(f) {
		f.Add(sample)
	}
	f.Add("vips: {'null': &a {pool: '007'}, '1e3': {<<: [*a]}}\npools: {'no': {health_path: '/#: \\', dips: {'::1': }}}")
	f.Add(`{"PRISM_GLOBAL": {"global": {"device_id": 18446744073709551615, "tls_ca": "/a b", "metrics_address": ":1"}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		first, err := read(text)
		if err != nil {
			return
		}
		var asYAML bytes.Buffer
		if err := WriteYAML(&asYAML, first.Rows); err != nil {
			t.Fatal(err)
		}
		asJSON, err := json.Marshal(ConfigDB(first.Rows))
		if err != nil {
			t.Fatal(err)
		}
		for _, written := range []string{asYAML.String(), string(asJSON)} {
			if second, err := read(written); err != nil || !reflect.DeepEqual(first.Rows, second.Rows) {
				t.Fatalf("%v was written as\n%s\nand read as %v, %v", first.Rows, written, second, err)
			}
		}
	})
}
