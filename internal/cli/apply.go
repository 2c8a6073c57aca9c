package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/config/edit"
	"github.com/prism-lb/prism/internal/config/file"
)

func newApplyCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Make CONFIG_DB match a YAML file or a config_db.json",
		Long: "Apply checks a file whole and writes it in one transaction. Each section that the\n" +
			"file has (vips, pools, global, ports) replaces what is configured, so what it does\n" +
			"not list is deleted, and drains. Other sections stay. FILE may be - for standard input.",
		Example: "  prism apply prism.yaml --dry-run\n  prism apply prism.yaml",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "write nothing; say what would change, how many bins would move, and whether the pins fit")
	force := cmd.Flags().Bool("force", false, "cut the connections of the VIPs and servers that the file deletes, drains or reshapes")
	asJSON := jsonFlag(cmd)
	stdinName := cmd.Flags().String("stdin-name", "standard input", "what messages call the file when FILE is -")
	var w waitFlags
	w.add(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *dryRun && w.wait {
			return usageErrorf("--dry-run and --wait do not go together")
		}
		if err := w.check(cmd); err != nil {
			return err
		}
		f, err := readConfigFile(args[0], *stdinName, cmd.InOrStdin())
		if err != nil {
			return fmt.Errorf("nothing was changed:\n%w", err)
		}
		return a.edit(cmd.Context(), func(dbs edit.Databases, e *edit.Edit) error {
			e.Replace(f)
			if err := a.checkEdit(cmd, e, *force); err != nil {
				return fmt.Errorf("nothing was changed:\n%w", err)
			}
			report := applyReport{DryRun: *dryRun, Changes: e.Changes()}
			if !*dryRun {
				err = e.Commit(cmd.Context(), *force)
			} else if len(report.Changes) > 0 {
				report.Forecast, err = a.forecast(cmd, e)
			}
			if err != nil {
				return err
			}
			if err := report.print(cmd, *asJSON); err != nil {
				return err
			}
			return w.run(cmd, dbs, e.Named())
		})
	}
	return cmd
}

func readConfigFile(path, stdinName string, stdin io.Reader) (*file.File, error) {
	if path == "-" {
		return file.Read(stdinName, stdin)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return file.Read(path, f)
}

// forecast is the preview that a dry run prints. Without an agent there is none.
func (a *app) forecast(cmd *cobra.Command, e *edit.Edit) (*admin.Preview, error) {
	preview, err := a.preview(cmd.Context(), e)
	if errors.Is(err, admin.ErrNoAgent) {
		cmd.PrintErrln("Note: no forecast of bins and pins, because", err)
		return nil, nil
	}
	return &preview, err
}
