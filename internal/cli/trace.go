package cli

import (
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/cli/show"
	"github.com/prism-lb/prism/internal/config/schema"
)

func newTraceCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace VIP CLIENT:PORT",
		Short: "Say where one client's packets go",
		Long: "Say where one client's packets go: its signature, bin, pin and server, read from\n" +
			"the target's own tables, and what the agent knows of the connection. No packet is sent.",
		Example:           "  prism trace web 192.0.2.7:41000\n  prism trace web6 '[2001:db8::7]:41000' --json",
		ValidArgsFunction: a.completeServedVIP,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, port, err := parseClients(args[1])
		if err != nil {
			return err
		}
		if port == 0 {
			return usageErrorf("client %s has no port; write it as 192.0.2.7:41000 or [2001:db8::7]:41000", schema.Quote(args[1]))
		}
		agent, err := a.agent(cmd.Context())
		if err != nil {
			return err
		}
		t, err := agent.Trace(cmd.Context(), schema.Trim(args[0]), netip.AddrPortFrom(client.Addr(), port))
		if err != nil {
			return err
		}
		return printPage(cmd.OutOrStdout(), show.Trace(t), *asJSON)
	}
	return cmd
}
