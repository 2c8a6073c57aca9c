package schema

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"
)

// reference returns a table's fields as the manual lists them.
func reference(t *Table) string {
	text := "| Field | Values | Default | Meaning |\n|---|---|---|---|\n"
	for _, f := range t.Fields {
		values := map[Kind]string{Address: "an address", Prefixes: "a list of prefixes"}[f.Kind]
		if f.Kind == Number {
			values = strings.TrimSpace(fmt.Sprintf("%d to %d %s", f.Min, f.Max, f.Unit))
		} else if f.Words() != nil {
			values = "`" + strings.Join(f.Words(), "`, `") + "`"
		} else if f.Form == nameForm {
			values = "a name"
		}
		fallback := f.Default
		if f.Required {
			fallback = "required"
		} else if f.None {
			fallback = "0 (none)"
		} else if f.Kind != Number && fallback != "" {
			fallback = "`" + fallback + "`"
		}
		values, _, _ = strings.Cut(cmp.Or(values, f.Form), ", such as")
		text += fmt.Sprintf("| `%s` | %s | %s | %s |\n", f.Name, values, fallback, f.Help)
	}
	return text
}

func TestManualMatchesTheCode(t *testing.T) {
	data, err := os.ReadFile("../../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	want := []string{
		fmt.Sprintf("| VIPs | %d |", MaxVIPs),
		fmt.Sprintf("once for each of its VIPs | %d |", MaxServers),
		fmt.Sprintf("| Bins of all VIPs together | %d |", MaxBins),
		fmt.Sprintf("| Rows of `PRISM_POOL`, of `PRISM_PORT` | %d, %d |", MaxPools, MaxPorts),
		fmt.Sprintf("| Prefixes in `nat_exempt` | %d |", MaxPrefixes),
		fmt.Sprintf("| A name | %d characters |", MaxName),
		fmt.Sprintf("| A value | %d bytes |", MaxValue),
		fmt.Sprintf("| A file | %d MiB |", MaxFile>>20),
	}
	for _, table := range Tables {
		want = append(want, "### "+table.Name+"\n\n"+reference(table)+"\n")
	}
	for _, text := range want {
		if !strings.Contains(string(data)+"\n", text) {
			t.Errorf("docs/configuration.md should have:\n%s", text)
		}
	}
}
