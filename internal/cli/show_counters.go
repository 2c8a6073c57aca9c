package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/cli/show"
	"github.com/prism-lb/prism/pkg/sonic"
)

func (a *app) countersPage(ctx context.Context, vip string) (p *show.Page, err error) {
	baseline, _ := show.BaselinePath(a.dbConfigPath()) // a user with no cache has never cleared them
	err = a.withCounters(ctx, func(s *show.State, counters *sonic.DB) error {
		p, err = s.Counters(ctx, counters, baseline, vip)
		return err
	})
	return p, err
}

func (a *app) withCounters(ctx context.Context, f func(*show.State, *sonic.DB) error) error {
	counters, err := a.open(ctx, sonic.CountersDB)
	if err != nil {
		return err
	}
	defer func() { _ = counters.Close() }()
	return a.withState(ctx, func(s *show.State) error { return f(s, counters) })
}

func newClearCommand(a *app) *cobra.Command {
	return group("clear", "Count from zero again", &cobra.Command{
		Use:   "counters",
		Short: "Make `prism show counters` count from now",
		Long: "Make `prism show counters` count from now, for this user. As with SONiC's own\n" +
			"counters, a baseline is saved and nothing is reset: Redis and the metrics keep their totals.",
		Example: "  prism clear counters",
		RunE: func(cmd *cobra.Command, _ []string) error {
			baseline, err := show.BaselinePath(a.dbConfigPath())
			if err != nil {
				return err
			}
			err = a.withCounters(cmd.Context(), func(s *show.State, counters *sonic.DB) error {
				return s.ClearCounters(cmd.Context(), counters, baseline)
			})
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), "Cleared counters")
			}
			return err
		},
	})
}
