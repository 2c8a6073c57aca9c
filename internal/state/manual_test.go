package state

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestManualHasEveryField(t *testing.T) {
	text, err := os.ReadFile("../../docs/state.md")
	if err != nil {
		t.Fatal(err)
	}
	fieldRow := regexp.MustCompile("(?m)^\\| `(\\w+)` \\|")
	for table, row := range map[string]any{
		AgentTable: Agent{}, VIPTable: VIP{}, DIPTable: DIP{}, SCTTable: SCT{}, MCTTable: Pin{}, UpdateTable: Update{}, ErrorTable: Error{},
	} {
		_, section, _ := strings.Cut(string(text), "\n### "+table+"\n")
		section, _, _ = strings.Cut(section, "\n#")
		var described []string
		for _, match := range fieldRow.FindAllStringSubmatch(section, -1) {
			described = append(described, match[1])
		}
		slices.Sort(described)
		if written := slices.Sorted(maps.Keys(encode(row))); !slices.Equal(described, written) {
			t.Errorf("%s: the manual has %v, and the agent writes %v", table, described, written)
		}
	}
}
