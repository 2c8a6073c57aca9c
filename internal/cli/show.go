package cli

import (
	"context"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/cli/show"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// A pageFunc makes a page about one VIP, or about all for "".
type pageFunc func(ctx context.Context, vip string) (*show.Page, error)

func newShowCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "Show what the balancer is doing",
		Example: "  prism show dips web --watch",
	}
	cmd.AddCommand(
		newShowStatusCommand(a),
		a.pageCommand("vips", "Show each VIP and its status", a.fromState((*show.State).VIPs)),
		a.pageCommand("dips", "Show each server, with its bins and connections", a.fromState((*show.State).DIPs)),
		a.pageCommand("bins", "Show each bin and its owner", a.binsPage),
		newShowConnectionsCommand(a),
		a.pageCommand("sct", "Count each VIP's connections by state", a.fromState((*show.State).SCT)),
		a.pageCommand("migrated", "Show the connections that are pinned to their servers", a.fromState((*show.State).Migrated)),
		a.pageCommand("updates", "Show each VIP's latest change of bins", a.fromState((*show.State).Updates)),
		a.pageCommand("counters", "Show packets, bytes and drops", a.countersPage),
		newShowTechsupportCommand(a),
	)
	return cmd
}

func (a *app) pageCommand(name, short string, page pageFunc) *cobra.Command {
	cmd := &cobra.Command{
		Use:               name + " [VIP]",
		Short:             short,
		Example:           "  prism show " + name + "\n  prism show " + name + " web --json",
		ValidArgsFunction: a.completeServedVIP,
	}
	d := newDisplay(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return d.run(cmd, func(w io.Writer) error {
			p, err := page(cmd.Context(), optionalName(args))
			if err != nil {
				return err
			}
			return printPage(w, p, *d.json)
		})
	}
	return cmd
}

func optionalName(args []string) string { return schema.Trim(strings.Join(args, "")) }

func (a *app) fromState(page func(*show.State, context.Context, string) (*show.Page, error)) pageFunc {
	return func(ctx context.Context, vip string) (p *show.Page, err error) {
		err = a.withState(ctx, func(s *show.State) error {
			p, err = page(s, ctx, vip)
			return err
		})
		return p, err
	}
}

func (a *app) withState(ctx context.Context, f func(*show.State) error) error {
	db, err := a.open(ctx, sonic.StateDB)
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	s, err := show.Read(ctx, db, time.Now())
	if err != nil {
		return err
	}
	return f(s)
}

func (a *app) binsPage(ctx context.Context, vip string) (*show.Page, error) {
	agent, err := a.agent(ctx)
	if err != nil {
		return nil, err
	}
	return show.Bins(ctx, agent, vip)
}

func newShowStatusCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the agent, its tables, and any rows that it refuses",
		Example: "  prism show status\n  prism show status --check >/dev/null || echo unhealthy",
	}
	d := newDisplay(cmd)
	check := cmd.Flags().Bool("check", false, "exit with 1 unless the agent is alive, configured and in charge of its target")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *check && *d.watch {
			return usageErrorf("--check and --watch do not go together")
		}
		return d.run(cmd, func(w io.Writer) error {
			return a.withState(cmd.Context(), func(s *show.State) error {
				p, err := s.Status(cmd.Context())
				if err == nil {
					err = printPage(w, p, *d.json)
				}
				if err == nil && *check {
					err = s.Healthy()
				}
				return err
			})
		})
	}
	return cmd
}

// completeServedVIP completes a first argument with the VIPs that the agent has.
func (a *app) completeServedVIP(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), time.Second)
	defer cancel()
	db, err := a.open(ctx, sonic.StateDB)
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	defer func() { _ = db.Close() }()
	if len(args) == 0 {
		vips, _ := statedb.ReadVIPs(ctx, db) // a completion has nowhere to complain
		for _, v := range vips {
			names = append(names, v.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
