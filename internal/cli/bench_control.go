package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/control"
)

func newBenchLearnCommand() *cobra.Command {
	var o control.Options
	cmd := &cobra.Command{
		Use:     "learn",
		Short:   "Connections a second through gRPC into the agent, while pools change",
		Example: "  prism bench learn --connections 10000000 --vips 10 --duration 10s",
	}
	fleetFlags(cmd, &o.Fleet, 100, 100, 1000)
	trafficFlags(cmd, &o, 100_000_000, 1_050_000)
	cmd.Flags().DurationVar(&o.Duration, "duration", time.Minute, "how long to measure for")
	pins := cmd.Flags().Int("mct", 1<<21, "the size of the target's MCT; by default no update waits for room")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error { return control.Learn(ctx, r, o, *pins) })
}

func newBenchUpdateCommand() *cobra.Command {
	var o control.Options
	cmd := &cobra.Command{
		Use:     "update",
		Short:   "How long a server takes to drain under load, and how long SYNs are held",
		Example: "  prism bench update --connections 10000000 --vips 10",
	}
	fleetFlags(cmd, &o.Fleet, 100, 100, 1000)
	trafficFlags(cmd, &o, 100_000_000, 1_000_000)
	tables := tablesFlag(cmd)
	drains := cmd.Flags().Int("drains", 10, "how many servers to drain at each speed")
	writeRate := cmd.Flags().Int("write-rate", 25_000, "the slow target's writes a second")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error {
		return control.Update(ctx, r, o, control.Tables(*tables), *drains, *writeRate)
	})
}

func newBenchRestartCommand() *cobra.Command {
	var o control.Options
	cmd := &cobra.Command{
		Use:     "restart",
		Short:   "The time from kill -9 of the agent until bins move again",
		Example: "  prism bench restart --connections 10000000",
	}
	fleetFlags(cmd, &o.Fleet, 100, 100, 1000)
	trafficFlags(cmd, &o, 100_000_000, 10_000)
	tables := tablesFlag(cmd)
	cmd.Flags().DurationVar(&o.Duration, "duration", 5*time.Second, "how long to watch for broken connections afterwards")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error {
		return control.Restart(ctx, r, o, control.Tables(*tables))
	})
}

func newBenchPollCommand() *cobra.Command {
	var o control.Options
	cmd := &cobra.Command{
		Use:     "poll",
		Short:   "CPU against the poll interval",
		Example: "  prism bench poll --intervals 1,10,100 --rate 10000",
	}
	fleetFlags(cmd, &o.Fleet, 1, 100, 1000)
	trafficFlags(cmd, &o, 1_000_000, 100_000)
	cmd.Flags().DurationVar(&o.Duration, "duration", 5*time.Second, "how long to measure each interval for")
	intervals := cmd.Flags().IntSlice("intervals", []int{1, 2, 5, 10, 20, 50, 100}, "the values of poll_interval_ms")
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error { return control.Poll(ctx, r, o, *intervals) })
}

func newBenchLoadCommand() *cobra.Command {
	var o control.Options
	cmd := &cobra.Command{
		Use:     "load",
		Short:   "The time to load a large configuration",
		Example: "  prism bench load --bins 100 --tables model",
	}
	fleetFlags(cmd, &o.Fleet, 1000, 10, 1000)
	restFlags(cmd, &o)
	tables := tablesFlag(cmd)
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error {
		return control.Load(ctx, r, o, control.Tables(*tables))
	})
}

func newBenchIdleCommand() *cobra.Command {
	var o control.Options
	cmd := &cobra.Command{
		Use:     "idle",
		Short:   "The memory and CPU of an agent with no traffic",
		Example: "  prism bench idle --duration 1m",
	}
	fleetFlags(cmd, &o.Fleet, 1, 4, 1000)
	restFlags(cmd, &o)
	return benchmark(cmd, func(ctx context.Context, r *bench.Run) error { return control.Idle(ctx, r, o) })
}

func trafficFlags(cmd *cobra.Command, o *control.Options, connections, rate int) {
	connectionsFlag(cmd, &o.Connections, connections)
	benchDirFlag(cmd, &o.Dir)
	cmd.Flags().IntVar(&o.Rate, "rate", rate, "how many connections open, and close, in a second")
	cmd.Flags().IntVar(&o.Queue, "queue", control.DefaultQueue, "how many events the switch holds; the default is the XDP switch's")
	cmd.Flags().DurationVar(&o.WarmUp, "warm-up", 20*time.Second, "how long the traffic runs before the measurement; the table grows until closed connections expire")
}

func restFlags(cmd *cobra.Command, o *control.Options) {
	benchDirFlag(cmd, &o.Dir)
	cmd.Flags().DurationVar(&o.Duration, "duration", 10*time.Second, "how long to watch the agent at rest")
}

func tablesFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("tables", string(control.XDP), "what takes the writes: xdp (real maps; needs root) or model")
}
