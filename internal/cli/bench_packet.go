package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/packet"
)

func newBenchPacketCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "packet",
		Short: "The XDP program's time for a packet, beside a balancer with an LRU flow table",
		Long: "Has the kernel run the program on made-up packets of open connections, few and many,\n" +
			"and on new connections' SYNs. It touches no interface. It needs root.",
		Example: "  sudo prism bench packet\n  sudo prism bench packet --flows 100000 --rounds 99",
	}
	var o packet.Options
	cmd.Flags().IntVar(&o.Flows, "flows", 1_000_000, "open connections in the larger case; the smaller has 1000")
	cmd.Flags().IntVar(&o.Rounds, "rounds", 41, "measurements of which each figure is the median")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error {
		if o.Flows <= 1000 || o.Flows > packet.MaxFlows || o.Rounds < 1 || o.Rounds > 10000 {
			return usageErrorf("--flows must be from 1001 to %d, and --rounds from 1 to 10000", packet.MaxFlows)
		}
		return packet.Run(ctx, r, o)
	})
}
