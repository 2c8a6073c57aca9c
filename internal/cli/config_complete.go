package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config/parse"
	"github.com/prism-lb/prism/pkg/sonic"
)

func completeFlag(cmd *cobra.Command, name string, words []string) {
	// It fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
}

// completeRows completes the names of a table's rows, from CONFIG_DB.
func (a *app) completeRows(t *schema.Table) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		db, err := a.open(cmd.Context(), sonic.ConfigDB)
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		defer func() { _ = db.Close() }()
		rows, _ := db.ReadTables(cmd.Context(), schema.ConfigTables()...) // with none, nothing is offered
		c, _ := parse.Rows(rows)
		var names []string
		switch pools := t == schema.DIP || t == schema.Pool; {
		case len(args) == 0 && pools:
			for name := range c.Pools {
				names = append(names, name)
			}
		case cmd.Name() == "add" || t == schema.Global: // no row is named
		case len(args) == 0 || t == schema.DIP:
			for key := range rows {
				if id, _ := schema.ParseKey(key); id.Table == t && id.Check() == nil && (len(args) == 0 || id.Pool == args[0]) {
					names = append(names, id.Name)
				}
			}
		}
		slices.Sort(names)
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
