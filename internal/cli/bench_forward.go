package cli

import (
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/forward"
)

func newBenchForwardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "forward",
		Short: "Packets and connections a second through namespaces, beside nftables DNAT",
		Long: "Sends packets of open connections, and then whole TCP connections, from a client\n" +
			"through a switch to four servers, each in a namespace. It needs root, redis-server,\n" +
			"Linux 6.6 or later and, for the baseline, nft.",
		Example: "  sudo prism bench forward\n  sudo prism bench forward --flows 5000 --round 1s",
	}
	var o forward.Options
	cmd.Flags().IntVar(&o.Flows, "flows", 1000, "open connections that the packets belong to")
	cmd.Flags().IntVar(&o.Rounds, "rounds", 21, "measurements of which each figure is the median")
	cmd.Flags().DurationVar(&o.Round, "round", 250*time.Millisecond, "the length of each")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) (err error) {
		if o.Flows < 1 || o.Flows > 20000 || o.Rounds < 1 || o.Round < time.Millisecond || o.Round > time.Minute {
			return usageErrorf("--flows must be from 1 to 20000, --rounds at least 1, and --round from 1ms to 1m")
		}
		if o.Prism, err = os.Executable(); err != nil {
			return err
		}
		return forward.Run(ctx, r, o)
	})
}
