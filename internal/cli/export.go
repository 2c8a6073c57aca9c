package cli

import (
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/file"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config/parse"
	"github.com/prism-lb/prism/pkg/sonic"
)

func newExportCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Print Prism's part of CONFIG_DB, as a file for apply",
		Example: "  prism export > prism.yaml\n  prism export --json",
	}
	asJSON := cmd.Flags().Bool("json", false, "print a config_db.json instead of YAML")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		db, err := a.open(cmd.Context(), sonic.ConfigDB)
		if err != nil {
			return err
		}
		defer func() { _ = db.Close() }()
		rows, err := db.ReadTables(cmd.Context(), schema.ConfigTables()...)
		if err != nil {
			return err
		}
		if _, err := parse.Rows(rows); err != nil {
			cmd.PrintErrf("Note: CONFIG_DB has bad rows, which apply refuses until they are fixed:\n%v\n", err)
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), file.ConfigDB(rows))
		}
		return file.WriteYAML(cmd.OutOrStdout(), rows)
	}
	return cmd
}
