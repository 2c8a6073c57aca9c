package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/sim/experiment"
)

func newSimCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Rerun an experiment of the paper, in virtual time",
		Long: "Each experiment drives the real core against a model of the pipeline. It needs\n" +
			"no switch, Redis or root, and the same flags give the same figures on any machine.",
		Example: "  prism sim race\n  prism sim updates --per-minute 60 --seconds 10 --json --svg updates.svg",
	}
	cmd.AddCommand(newSimUpdatesCommand(), newSimRoundsCommand(), newSimSelectionCommand(), newSimCollisionsCommand(), newSimRaceCommand())
	return cmd
}

func newSimUpdatesCommand() *cobra.Command {
	o := new(experiment.Updates)
	cmd := &cobra.Command{
		Use:     "updates",
		Short:   "Pins for each pool update, and the share of connections in the MCT",
		Example: "  prism sim updates --per-minute 15,30,60,120\n  prism sim updates --vips 10 --json",
	}
	cmd.Flags().IntSliceVar(&o.PerMinute, "per-minute", []int{120}, "pool updates a minute; one rate, or several")
	cmd.Flags().IntVar(&o.Seconds, "seconds", 10, "virtual seconds to measure, after the warm-up")
	cmd.Flags().IntVar(&o.VIPs, "vips", 100, "VIPs, each with 100 DIPs and 10,000 SYNs a second")
	return simulation(cmd, o, &o.Seed, func() []bound {
		return []bound{{"per-minute", 1, 600, o.PerMinute}, {"seconds", 1, 3600, []int{o.Seconds}}, {"vips", 1, 500, []int{o.VIPs}}}
	})
}

func newSimRoundsCommand() *cobra.Command {
	o := new(experiment.Rounds)
	cmd := &cobra.Command{
		Use:     "rounds",
		Short:   "Rounds to move a crowded bin, against the MCT's write rate",
		Example: "  prism sim rounds --runs 2000",
	}
	cmd.Flags().IntVar(&o.Connections, "connections", 10000, "connections in the bin")
	cmd.Flags().IntVar(&o.Runs, "runs", 100, "runs at each write rate")
	return simulation(cmd, o, &o.Seed, func() []bound {
		return []bound{{"connections", 1, 100_000, []int{o.Connections}}, {"runs", 1, 100_000, []int{o.Runs}}}
	})
}

func newSimSelectionCommand() *cobra.Command {
	o := new(experiment.Selection)
	cmd := &cobra.Command{
		Use:     "selection",
		Short:   "Algorithm 2 against the fewest connections and a random choice",
		Example: "  prism sim selection --lifetime 50",
	}
	cmd.Flags().IntSliceVar(&o.Lifetimes, "lifetime", []int{50, 500}, "mean lifetime in seconds; several are run in turn")
	cmd.Flags().IntVar(&o.DIPs, "dips", 1000, "DIPs, each with one bin and 10 SYNs a second")
	return simulation(cmd, o, &o.Seed, func() []bound {
		return []bound{{"lifetime", 1, 1000, o.Lifetimes}, {"dips", 4, 1000, []int{o.DIPs}}}
	})
}

func newSimCollisionsCommand() *cobra.Command {
	o := new(experiment.Collisions)
	cmd := &cobra.Command{
		Use:     "collisions",
		Short:   "How often two connections share a signature, and what follows",
		Example: "  prism sim collisions --minutes 60",
	}
	cmd.Flags().IntVar(&o.Minutes, "minutes", 480, "virtual minutes of traffic")
	return simulation(cmd, o, &o.Seed, func() []bound { return []bound{{"minutes", 1, 100_000, []int{o.Minutes}}} })
}

func newSimRaceCommand() *cobra.Command {
	o := new(experiment.Race)
	cmd := &cobra.Command{
		Use:     "race",
		Short:   "Connections broken by Algorithm 1 as printed, and by Prism",
		Example: "  prism sim race --updates 1000",
	}
	cmd.Flags().IntVar(&o.Updates, "updates", 200, "pool updates at each poll interval")
	return simulation(cmd, o, &o.Seed, func() []bound { return []bound{{"updates", 1, 100_000, []int{o.Updates}}} })
}

// bound is the range of a flag's values.
type bound struct {
	flag      string
	low, high int
	values    []int
}

type runnable interface {
	Run(context.Context, *bench.Run) (experiment.Report, error)
}

// simulation makes cmd run an experiment, and gives it the flags that all share.
func simulation(cmd *cobra.Command, e runnable, seed *uint64, bounds func() []bound) *cobra.Command {
	asJSON := jsonFlag(cmd)
	svg := cmd.Flags().String("svg", "", "draw the plot in `FILE`")
	cmd.Flags().Uint64Var(seed, "seed", 1, "decides the traffic and the updates")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		for _, b := range bounds() {
			for _, v := range b.values {
				if v < b.low || v > b.high {
					return usageErrorf("--%s must be from %d to %d, not %d", b.flag, b.low, b.high, v)
				}
			}
		}
		if _, err := os.Stat(filepath.Dir(*svg)); err != nil {
			return usageErrorf("--svg: %v", err)
		}
		progress := &bench.Run{Progress: cmd.ErrOrStderr(), Terminal: isTerminal(cmd.ErrOrStderr())}
		report, err := e.Run(cmd.Context(), progress)
		if progress.End(); err != nil {
			return err
		}
		if err := printReport(cmd, report, *asJSON); err != nil || *svg == "" {
			return err
		}
		plot, err := report.Plot.SVG()
		if err != nil {
			return err
		}
		return os.WriteFile(*svg, plot, 0o644)
	}
	return cmd
}

func printReport(cmd *cobra.Command, report experiment.Report, asJSON bool) error {
	out := cmd.OutOrStdout()
	if asJSON {
		return printJSON(out, report.Data)
	}
	for _, t := range report.Tables {
		if t.Title != "" {
			if _, err := fmt.Fprintf(out, "\n%s\n\n", t.Title); err != nil {
				return err
			}
		}
		if err := printTable(out, t.Header, t.Rows); err != nil {
			return err
		}
	}
	return nil
}
