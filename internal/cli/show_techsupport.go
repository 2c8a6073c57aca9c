package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent/doctor"
	"github.com/prism-lb/prism/internal/cli/show"
	"github.com/prism-lb/prism/internal/version"
)

func newShowTechsupportCommand(a *app) *cobra.Command {
	status := func(s *show.State, ctx context.Context, _ string) (*show.Page, error) { return s.Status(ctx) }
	sections := []struct {
		name string
		page pageFunc
	}{
		{"show status", a.fromState(status)},
		{"doctor", func(ctx context.Context, _ string) (*show.Page, error) {
			return show.Doctor(doctor.Run(ctx, a.dbConfigPath())), nil
		}},
		{"show vips", a.fromState((*show.State).VIPs)},
		{"show dips", a.fromState((*show.State).DIPs)},
		{"show sct", a.fromState((*show.State).SCT)},
		{"show updates", a.fromState((*show.State).Updates)},
		{"show counters", a.countersPage},
		{"show migrated", a.fromState((*show.State).Migrated)},
	}
	return &cobra.Command{
		Use:     "techsupport",
		Short:   "Print all that a report of a problem needs",
		Long:    "Print all that a report of a problem needs. A part that cannot be read gives its error, and the rest follow.",
		Example: "  prism show techsupport > prism.txt",
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := cmd.OutOrStdout()
			_, err := fmt.Fprintln(out, "prism", version.String())
			for i := 0; i < len(sections) && err == nil; i++ {
				p, failure := sections[i].page(cmd.Context(), "")
				if failure != nil {
					p = &show.Page{Warning: "Error: " + failure.Error()}
				}
				if _, err = fmt.Fprintf(out, "\n=== prism %s ===\n", sections[i].name); err == nil {
					err = printPage(out, p, false)
				}
			}
			return err
		},
	}
}
