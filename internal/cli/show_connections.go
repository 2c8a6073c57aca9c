package cli

import (
	"io"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/cli/show"
	"github.com/prism-lb/prism/internal/config/schema"
)

func newShowConnectionsCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "connections [VIP]",
		Short: "List the connections that the agent tracks",
		Example: "  prism show connections web --dip s1\n" +
			"  prism show connections --client 192.0.2.0/24 --state half_open --limit 20",
		ValidArgsFunction: a.completeServedVIP,
	}
	d, flags := newDisplay(cmd), cmd.Flags()
	var f admin.Filter
	dip := flags.String("dip", "", "only those on this `SERVER`, given by name or address")
	flags.StringVar(&f.State, "state", "", "only those in this `STATE`: "+strings.Join(report.StateNames(), ", "))
	flags.BoolVar(&f.Pinned, "pinned", false, "only those that are pinned")
	flags.IntVar(&f.Limit, "limit", 0, "stop after `N` connections")
	client := flags.String("client", "", "only those from this `CLIENT`: an address, with or without a port, or an IPv4 prefix")
	completeFlag(cmd, "state", report.StateNames())

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		f.VIP, f.State = optionalName(args), schema.Fold(f.State)
		if f.Limit < 0 {
			return usageErrorf("--limit %d is negative", f.Limit)
		}
		if f.Client, f.Port, err = parseClients(*client); err != nil {
			return err
		}
		if _, err := report.Matcher(f); err != nil {
			return withExit(exitUsage, err)
		}
		return d.run(cmd, func(w io.Writer) error {
			agent, err := a.agent(cmd.Context())
			if err == nil && *dip != "" {
				err = a.withState(cmd.Context(), func(s *show.State) (err error) {
					f.DIP, err = s.ServerName(cmd.Context(), f.VIP, schema.Trim(*dip))
					return err
				})
			}
			if err != nil {
				return err
			}
			return show.Connections(cmd.Context(), agent, f, *d.json, w)
		})
	}
	return cmd
}

// parseClients reads a prefix, or an address with or without a port. "" is any client.
func parseClients(text string) (netip.Prefix, uint16, error) {
	text = schema.Trim(text)
	if prefix, err := netip.ParsePrefix(text); err == nil || text == "" {
		return prefix.Masked(), 0, nil
	}
	host, digits := schema.SplitPort(text)
	addr, err := schema.ParseAddress(host)
	if err != nil {
		return netip.Prefix{}, 0, usageErrorf("client %s: %v", schema.Quote(text), err)
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if digits != "" && (err != nil || port == 0) {
		return netip.Prefix{}, 0, usageErrorf("client %s: a port is a number from 1 to 65535", schema.Quote(text))
	}
	return netip.PrefixFrom(addr, addr.BitLen()), uint16(port), nil
}
