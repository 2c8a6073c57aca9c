package cli

import (
	"context"
	"errors"
	"os"
	"runtime/pprof"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/version"
)

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure Prism on this machine",
		Long: "Each benchmark drives the production code with its default settings, checks its\n" +
			"own results, and measures its baseline in the same run. Goals are for the default\n" +
			"sizes; missing one is shown, and does not change the exit code.",
		Example: "  prism bench sct --connections 10000000\n  prism bench packet --json",
	}
	cmd.AddCommand(
		// The control plane.
		newBenchSCTCommand(),
		newBenchLearnCommand(),
		newBenchUpdateCommand(),
		newBenchRestartCommand(),
		newBenchPollCommand(),
		newBenchLoadCommand(),
		newBenchIdleCommand(),

		// The data plane.
		newBenchPacketCommand(),
		newBenchForwardCommand(),
	)
	return cmd
}

// benchReport is the output of --json.
type benchReport struct {
	Benchmark string            `json:"benchmark"`
	Version   string            `json:"version"`
	Machine   string            `json:"machine"`
	Flags     map[string]string `json:"flags"`
	Results   []bench.Row       `json:"results"`
}

// benchmark makes cmd run a benchmark, and gives it the flags that all share.
func benchmark(cmd *cobra.Command, run func(context.Context, *bench.Run) error) *cobra.Command {
	asJSON := jsonFlag(cmd)
	noBaseline := cmd.Flags().Bool("no-baseline", false, "measure Prism alone")
	profile := cmd.Flags().String("cpu-profile", "", "write a CPU profile of this process to `FILE`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		r := &bench.Run{Baseline: !*noBaseline, Progress: cmd.ErrOrStderr(), Terminal: isTerminal(cmd.ErrOrStderr())}
		err := profiled(*profile, func() error { return run(cmd.Context(), r) })
		r.End()
		if err != nil {
			return err
		}
		if *asJSON {
			flags := make(map[string]string)
			cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { flags[f.Name] = f.Value.String() })
			return printJSON(cmd.OutOrStdout(), benchReport{cmd.Name(), version.String(), bench.Machine(), flags, r.Rows})
		}
		var cells [][]string
		for _, row := range r.Rows {
			cells = append(cells, row.Cells())
		}
		cmd.Printf("%s\n\n", bench.Machine())
		return printTable(cmd.OutOrStdout(), bench.Columns(), cells)
	}
	return cmd
}

// profiled runs f, under the CPU profiler unless path is empty.
func profiled(path string, f func() error) error {
	if path == "" {
		return f()
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = f()
		pprof.StopCPUProfile()
	}
	return errors.Join(err, file.Close())
}
