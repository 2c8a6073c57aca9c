package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/config/edit"
	"github.com/prism-lb/prism/internal/config/schema"
)

// An applyReport is what apply did, or would do.
type applyReport struct {
	DryRun   bool           `json:"dry_run"`
	Changes  []edit.Change  `json:"changes"`
	Forecast *admin.Preview `json:"forecast"` // nil unless a dry run could ask the agent
}

func (r applyReport) print(cmd *cobra.Command, asJSON bool) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), r)
	}
	if len(r.Changes) == 0 {
		return printText(cmd, "No change: CONFIG_DB already matches the file.\n")
	}
	var text strings.Builder
	var rows [][]string
	count := map[string]int{}
	for _, c := range r.Changes {
		count[c.Action]++
		rows = append(rows, []string{c.Action, printable(c.Key), changedFields(c)})
	}
	_ = printTable(&text, []string{"Action", "Row", "Fields"}, rows) // a Builder does not fail
	summary := "\nApplied: %d added, %d changed, %d deleted.\n"
	if r.DryRun {
		summary = "\nDry run, nothing written: %d to add, %d to change, %d to delete.\n"
	}
	fmt.Fprintf(&text, summary, count["add"], count["change"], count["delete"])
	if r.Forecast != nil {
		describeForecast(&text, r.Forecast)
	}
	return printText(cmd, text.String())
}

func changedFields(c edit.Change) string {
	if c.After == nil {
		return ""
	}
	all := maps.Clone(c.After)
	maps.Copy(all, c.Before)
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		before, after := cmp.Or(c.Before[name], "(default)"), cmp.Or(c.After[name], "(default)")
		if name := printable(strings.TrimSuffix(name, "@")); c.Before == nil {
			parts = append(parts, name+" "+after)
		} else if before != after {
			parts = append(parts, name+" "+printable(before)+" -> "+after)
		}
	}
	return strings.Join(parts, ", ")
}

// printable quotes text from Redis if it would upset a table.
func printable(s string) string {
	if quoted := schema.Quote(s); quoted != `"`+s+`"` {
		return quoted
	}
	return s
}

func describeForecast(text *strings.Builder, p *admin.Preview) {
	var rows [][]string
	for _, v := range p.VIPs {
		rows = append(rows, []string{v.VIP, strconv.Itoa(v.Bins), strconv.Itoa(v.Pins), strconv.Itoa(v.Cut), v.Refusal})
	}
	if len(rows) > 0 {
		text.WriteString("\n")
		_ = printTable(text, []string{"VIP", "Bins to move", "Connections to pin", "Connections to cut", "Note"}, rows)
	}
	verdict := "They fit"
	if !p.Fits {
		verdict = "They do not fit at once, so bins would move as pins expire"
	}
	fmt.Fprintf(text, "\n%d bins would move, and %d connections would be pinned. %s: the MCT has room for %d.\n", p.Bins, p.Pins, verdict, p.MCTFree)
}
