package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/internal/dev/bench/table"
)

func newBenchSCTCommand() *cobra.Command {
	var o table.Options
	cmd := &cobra.Command{
		Use:   "sct",
		Short: "Memory for each connection, and whole lives a second on one core",
		Long: "Fills the connection table through the core, then opens and closes connections at an\n" +
			"equal rate in virtual time. The default size takes 2 GB, and its baseline, a Go map, 5 GB.",
		Example: "  prism bench sct --connections 10000000 --vips 10",
	}
	fleetFlags(cmd, &o.Fleet, 100, 100, 1000)
	connectionsFlag(cmd, &o.Connections, 100_000_000)
	benchDirFlag(cmd, &o.Dir)
	cmd.Flags().DurationVar(&o.Lifetime, "lifetime", 40*time.Second, "the mean lifetime of a connection")
	cmd.Flags().DurationVar(&o.WarmUp, "warm-up", 15*time.Second, "virtual time before the measurement")
	cmd.Flags().DurationVar(&o.Duration, "duration", 10*time.Second, "virtual time to measure for")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error { return table.Run(ctx, r, o) })
}

func fleetFlags(cmd *cobra.Command, f *load.Fleet, vips, dips, bins int) {
	cmd.Flags().IntVar(&f.VIPs, "vips", vips, "how many VIPs")
	cmd.Flags().IntVar(&f.DIPs, "dips", dips, "how many servers each VIP has")
	cmd.Flags().IntVar(&f.Bins, "bins", bins, "how many bins each VIP has")
}

func connectionsFlag(cmd *cobra.Command, n *int, value int) {
	cmd.Flags().IntVar(n, "connections", value, "how many connections are open at once")
}

func benchDirFlag(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "dir", "/dev/shm", "make the temporary state directory in `DIR`")
}
