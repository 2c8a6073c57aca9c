package cli

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/demo"
)

const maxDemoSeconds = 3600

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Change a pool under real TCP, on Prism and on Linux's resilient ECMP",
		Long: "Builds a client, a switch and five servers out of network namespaces, and runs a\n" +
			"private Redis, the data plane and the agent. Under real TCP it adds, reweights and\n" +
			"drains servers through CONFIG_DB, then does the same on Linux's resilient ECMP.\n\n" +
			"It needs root and redis-server, leaves nothing behind, and exits with 1 if Prism\n" +
			"broke a connection.",
		Example: "  sudo prism demo\n  sudo prism demo --seconds 60 --target bmv2",
	}
	seconds := cmd.Flags().Int("seconds", 30, "run traffic for `N` seconds, half of them on each balancer")
	target := cmd.Flags().String("target", "xdp", "the data plane: xdp, or bmv2 if simple_switch_grpc is on PATH")
	completeFlag(cmd, "target", []string{"xdp", "bmv2"})
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *seconds < 1 || *seconds > maxDemoSeconds {
			return usageErrorf("--seconds is %d; it must be from 1 to %d", *seconds, maxDemoSeconds)
		}
		if *target != "xdp" && *target != "bmv2" {
			return usageErrorf("--target is %q; it must be xdp or bmv2", *target)
		}
		self, err := os.Executable()
		if err != nil {
			return err
		}
		// A closed pipe then fails a write, where it would kill the demo before it cleans up.
		pipe := make(chan os.Signal, 1)
		signal.Notify(pipe, syscall.SIGPIPE)
		defer signal.Stop(pipe)
		return demo.Run(cmd.Context(), demo.Options{
			Prism:    self,
			BMv2:     *target == "bmv2",
			Duration: time.Duration(*seconds) * time.Second,
			Terminal: isTerminal(cmd.OutOrStdout()) && os.Getenv("TERM") != "dumb",
			Color:    os.Getenv("NO_COLOR") == "",
			Out:      cmd.OutOrStdout(),
		})
	}
	return cmd
}
