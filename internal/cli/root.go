// Package cli is the command line of the prism binary. Its files hold flags and
// wiring; the work is done by the packages that they call.
package cli

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	redislog "github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/version"
	"github.com/prism-lb/prism/pkg/sonic"
)

// commands lists what prism can do, one line a command.
func commands(a *app) []*cobra.Command {
	return []*cobra.Command{
		// The daemons.
		newAgentCommand(a),
		newSwitchCommand(),

		// Configuration.
		newConfigCommand(a),
		newApplyCommand(a),
		newExportCommand(a),

		// Looking inside.
		newShowCommand(a),
		newClearCommand(a),
		newTraceCommand(a),
		newDoctorCommand(a),

		// Trying it out.
		newDemoCommand(),
		newSimCommand(),
		newBenchCommand(),
	}
}

// Main runs the process's command line and returns its exit code. SIGINT,
// SIGTERM and SIGHUP cancel the command's context, and leave it to clean up.
func Main() int {
	redislog.Disable() // the client's errors reach us as values too
	ctx, stop := signal.NotifyContext(context.Background(), stopSignals()...)
	defer stop()
	return Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
}

func stopSignals() []os.Signal {
	if signal.Ignored(syscall.SIGHUP) { // under nohup
		return []os.Signal{os.Interrupt, syscall.SIGTERM}
	}
	return []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP}
}

// Run runs one command line and returns its exit code.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot(stdout)
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetIn(stdin)
	root.SetErr(stderr)
	started := false
	noteStart(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !started {
		err = withExit(exitUsage, err)
	}
	return finish(ctx, cmd, err)
}

func newRoot(stdout io.Writer) *cobra.Command {
	a := new(app)
	root := &cobra.Command{
		Use:   "prism",
		Short: "A layer-4 load balancer for SONiC switches",
		Long: "Prism balances TCP over a pool of servers in a switch's data plane, and keeps\n" +
			"every connection on its server while the pool changes.",
		Example: "  prism config vip add web 10.200.0.1:80\n" +
			"  prism config dip add web 10.0.1.2\n" +
			"  prism show dips",
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().StringVar(&a.dbConfigFlag, "db-config", "",
		"SONiC's database_config.json `FILE` (default $PRISM_DB_CONFIG, or "+sonic.DefaultConfigPath+")")
	root.InitDefaultVersionFlag()
	root.SetOut(stdout)
	root.AddCommand(commands(a)...)
	addCompletionCommand(root)
	explainMistakes(root)
	return root
}

// addCompletionCommand adds cobra's own, with the examples that it lacks.
func addCompletionCommand(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	cmd, _, _ := root.Find([]string{"completion"})
	cmd.Short, cmd.Example = "Print a script that completes commands and names in a shell", "  source <(prism completion bash)"
	for _, shell := range cmd.Commands() {
		shell.Example = "  " + shell.CommandPath() + " > prism." + shell.Name()
	}
}

// noteStart makes every command set *started as it begins to run; an error
// before that is a mistake in the command line.
func noteStart(cmd *cobra.Command, started *bool) {
	for _, sub := range cmd.Commands() {
		noteStart(sub, started)
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
}

// group gathers commands under a word, and borrows the first one's example.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Example: commands[0].Example}
	cmd.AddCommand(commands...)
	return cmd
}
