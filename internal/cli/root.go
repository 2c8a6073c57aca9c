// Package cli is the command line of the prism binary. Its files hold flags and
// wiring; the work is done by the packages that they call.
package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	redislog "github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/schema"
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

// app holds the flags that every command shares. They are set by the time a
// command's RunE is called.
type app struct {
	dbConfigFlag string
}

// dbConfigPath returns where database_config.json should be.
func (a *app) dbConfigPath() string {
	return cmp.Or(a.dbConfigFlag, os.Getenv("PRISM_DB_CONFIG"), sonic.DefaultConfigPath)
}

// open connects to one of SONiC's databases, and checks that it answers.
func (a *app) open(ctx context.Context, name string) (*sonic.DB, error) {
	layout, err := sonic.LoadConfig(a.dbConfigPath())
	if err != nil {
		return nil, fmt.Errorf("%w; name SONiC's database_config.json with --db-config or PRISM_DB_CONFIG", err)
	}
	db, err := layout.Open(name)
	if err != nil {
		return nil, err
	}
	if err := db.Ping(ctx).Err(); err != nil {
		_ = db.Close()
		return nil, fmt.Errorf("cannot reach %s: %w", name, err)
	}
	return db, nil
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
	root := newRoot()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := false
	noteStart(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !started {
		err = withExit(exitUsage, err)
	}
	return finish(ctx, cmd, err)
}

func newRoot() *cobra.Command {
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
	root.AddCommand(commands(a)...)
	return root
}

// noteStart makes every command set *started as it begins to run; an error
// before that is a mistake in the command line. It also makes a group of
// commands refuse a word that it does not know, where cobra would succeed.
func noteStart(cmd *cobra.Command, started *bool) {
	for _, sub := range cmd.Commands() {
		noteStart(sub, started)
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	} else if cmd.HasParent() && cmd.HasSubCommands() {
		cmd.RunE = unknownCommand
	}
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	var names []string
	for _, sub := range cmd.Commands() {
		names = append(names, sub.Name())
	}
	return schema.Unknown("command", args[0], names)
}
