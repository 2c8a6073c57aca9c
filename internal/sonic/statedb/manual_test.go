package statedb

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestManualHasEveryField(t *testing.T) {
	text, err := os.ReadFile("../../../docs/state.md")
	if err != nil {
		t.Fatal(err)
	}
	fieldRow := regexp.MustCompile("(?m)^\\| `(\\w+)` \\|")
	for _, rows := range []*table{agentRows, vipRows, dipRows, sctRows, pinRows, updateRows, errorRows} {
		table := rows.prefix[0]
		_, section, _ := strings.Cut(string(text), "\n### "+table+"\n")
		section, _, _ = strings.Cut(section, "\n#")
		var described, written []string
		for _, match := range fieldRow.FindAllStringSubmatch(section, -1) {
			described = append(described, match[1])
		}
		slices.Sort(described)
		for _, f := range rows.fields {
			written = append(written, f.name)
		}
		if slices.Sort(written); !slices.Equal(described, written) {
			t.Errorf("%s: the manual has %v, and the agent writes %v", table, described, written)
		}
	}
}
