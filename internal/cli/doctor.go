package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/doctor"
	"github.com/prism-lb/prism/internal/cli/show"
)

func newDoctorCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Look for what is wrong, and say how to fix it",
		Long: "Check Redis, the agent, the target, the ports, the servers and the tables, and give\n" +
			"a remedy for each problem. Nothing is changed. The exit code is 1 if there is an error.",
		Example: "  prism doctor",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		findings := doctor.Run(cmd.Context(), a.dbConfigPath())
		if err := cmd.Context().Err(); err != nil {
			return err
		}
		err := printPage(cmd.OutOrStdout(), show.Doctor(findings), *asJSON)
		if err == nil && slices.ContainsFunc(findings, func(f admin.Finding) bool { return f.Severity == admin.Failure }) {
			err = withExit(exitFailure, nil)
		}
		return err
	}
	return cmd
}
