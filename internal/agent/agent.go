// Package agent joins Redis, the core and the target.
//
// One goroutine, the loop, owns the core and waits for nothing but its own
// channels. All that can block runs beside it:
//
//	source ──> plan ──> loop <──> link ──> target
//	health ────┘│        └──> publish ──> STATE_DB, COUNTERS_DB, metrics, log
//	next hops ──┘
//
// They pass each other the latest value instead of a queue, so one that stalls
// holds up no other and grows nothing.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/host"
	"github.com/prism-lb/prism/internal/agent/logging"
	"github.com/prism-lb/prism/internal/agent/metrics"
	"github.com/prism-lb/prism/internal/agent/source"
	"github.com/prism-lb/prism/internal/agent/statedir"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/health"
	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/internal/sonic/orchagent"
	"github.com/prism-lb/prism/internal/version"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
	"github.com/prism-lb/prism/pkg/sonic"
)

// DefaultStateDir is on tmpfs, which the SCT's file is best kept on.
const DefaultStateDir = "/run/prism"

// Options are what the configuration in Redis does not say.
type Options struct {
	// DBConfig is the path of database_config.json.
	DBConfig string
	StateDir string
	// Target and Security override PRISM_GLOBAL's target and TLS files. With no
	// target in either place, the agent runs the XDP switch itself.
	Target   string
	Security p4rt.Security
	// Ports are the XDP switch's interfaces, each NAME or NAME=NUMBER, in place
	// of those that it would find itself.
	Ports []string
	// EventBuffer is the size in bytes of that switch's event queue. Zero is its default.
	EventBuffer uint32
	// ReplacePipeline overwrites a target that runs another program.
	ReplacePipeline bool
	// TargetTimeout is how long the target may take to answer. Zero is the driver's default.
	TargetTimeout time.Duration

	// Log takes the log, and Stdout does when the LOGGER table says so. Either may be nil.
	Log, Stdout io.Writer
	// Syslog is the host:port of a syslog server on UDP, or empty for none.
	Syslog string

	// Without turns safeguards off. It is for tests, and no flag sets it.
	Without core.Safeguard
}

// agent is one run, from the lock of the state directory to its release.
type agent struct {
	options Options
	log     *logging.Log
	started time.Time
	dir     *statedir.Dir
	saved   *saved
	db      *databases

	source     *source.Source
	monitor    *health.Monitor
	resolver   *orchagent.Resolver
	advertiser *orchagent.Advertiser
	loop       *loop
	metrics    metrics.Collector

	// global is the settings, as soon as there are any.
	global    latest[*config.Global]
	snapshot  latest[*source.Snapshot]
	desired   latest[*core.Desired]
	link      latest[linkState]
	published latest[*publication]
	// leader says that this agent, and not another, writes to Redis.
	leader latest[bool]
}

// Run is the agent, until ctx ends. It waits for whatever is missing: Redis, the
// target, or its turn behind another agent. It returns an error only for what
// waiting cannot fix, and leaves the data plane forwarding in any case.
func Run(ctx context.Context, o Options) error {
	o.DBConfig, o.StateDir = cmp.Or(o.DBConfig, sonic.DefaultConfigPath), cmp.Or(o.StateDir, DefaultStateDir)
	if err := o.check(); err != nil {
		return err
	}
	log, err := logging.New(logging.Options{Stderr: o.Log, Stdout: o.Stdout, Syslog: o.Syslog})
	if err != nil {
		return err
	}
	defer log.Close()
	log.Infof("prism %s is starting, with its state in %s", version.String(), o.StateDir)

	dir, err := statedir.Open(ctx, o.StateDir, func() { log.Infof("standing by: another agent uses %s", o.StateDir) })
	if err == nil {
		defer func() { _ = dir.Close() }()
		for err = errNewLayout; errors.Is(err, errNewLayout); {
			err = (&agent{options: o, log: log, dir: dir, started: time.Now()}).run(ctx)
		}
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

func (a *agent) run(ctx context.Context) (err error) {
	if a.saved, err = load(a.dir, a.log); err != nil {
		return err
	}
	defer a.saved.close(a.log)
	if a.db, err = openDatabases(ctx, a.options.DBConfig, a.dir, a.log); err != nil {
		return err
	}
	defer a.db.close()
	socket, err := admin.Listen(a.dir.Path(socketFile))
	if err != nil {
		return fmt.Errorf("the agent's socket: %w", err)
	}
	a.assemble()
	defer a.monitor.Close()

	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	// The rest outlast the loop, which needs the target to finish a move.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	var tasks sync.WaitGroup
	for _, task := range []func(context.Context){
		a.source.Run, a.resolver.Run, a.plan, a.keepLink, a.publish, a.writeState, a.writeAsLeader, a.serveMetrics,
		func(ctx context.Context) { a.saved.keep(ctx, a.log) },
		func(ctx context.Context) { a.log.Follow(ctx, a.db.config) },
		func(ctx context.Context) { stop(a.db.awaitNewLayout(ctx)) },
		func(ctx context.Context) { stop(admin.Serve(ctx, socket, backend{a})) },
	} {
		tasks.Go(func() { task(life) })
	}
	a.loop.run(ctx)
	end()
	tasks.Wait()
	a.signOff(ctx)
	return context.Cause(ctx)
}

// assemble makes the parts, from what the last run saved.
func (a *agent) assemble() {
	a.source = source.New(source.Options{
		Config: a.db.config, Appl: a.db.appl, State: a.db.state,
		Saved: a.saved.rows, Marked: host.IsSONiC(), Log: a.log,
		OnChange: a.snapshot.set,
	})
	a.monitor = health.NewMonitor()
	a.resolver = orchagent.NewResolver(a.db.appl, a.db.config, a.db.state, cmp.Or(a.saved.hops, &hops{}).Routes, a.log)
	a.advertiser = orchagent.NewAdvertiser(a.db.appl, a.log)
	a.loop = newLoop(a.saved.checkpointFile, core.New(a.saved.table, a.saved.checkpoint, core.Options{
		Seed:           rand.Uint64(),
		MaxConnections: host.MaxConnections(a.dir.Path("")),
		Without:        a.options.Without,
	}))
	if a.saved.rows != nil {
		// The target can be adopted, and its events read, before Redis has answered.
		c, _ := parse.Rows(a.saved.rows.Rows)
		a.global.set(&c.Global)
	}
}

// serveMetrics listens wherever metrics_address says.
func (a *agent) serveMetrics(ctx context.Context) {
	address := func(g *config.Global) string { return cmp.Or(g, &config.Global{}).MetricsAddress }
	follow(ctx, &a.global, address, func(ctx context.Context, address string) {
		for logged := false; address != "" && ctx.Err() == nil; pause.For(ctx, time.Second) {
			if err := a.metrics.Serve(ctx, address); err != nil && !logged {
				logged = true
				a.log.Errorf("cannot serve metrics, and will go on trying: %v", err)
			}
		}
	})
}
