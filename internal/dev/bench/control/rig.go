// Package control has the benchmarks of the whole control plane. Each runs a
// private Redis, the real agent as a child process, and in this process the
// real P4Runtime server over a data plane whose traffic is made up.
package control

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

// patience is how long any one thing is waited for.
const patience = 2 * time.Minute

// Options are what the benchmarks share. Each says which it uses.
type Options struct {
	load.Fleet
	Connections int
	// Rate is how many connections open, and close, in a second.
	Rate int
	// Queue is how many events the switch holds before it drops any.
	Queue int
	// WarmUp is how long the traffic runs before it is measured for Duration.
	WarmUp, Duration time.Duration
	// Dir is where the temporary state directory is made.
	Dir string
}

func (o Options) check() error {
	const maxRate, maxQueue = 100_000_000, 1 << 26
	if o.Rate < load.RoundSize || o.Rate > maxRate {
		return fmt.Errorf("a rate of %d: need from %d to %d connections a second", o.Rate, load.RoundSize, maxRate)
	}
	if o.Queue < load.MinQueue || o.Queue > maxQueue {
		return fmt.Errorf("a queue of %d: need from %d to %d events", o.Queue, load.MinQueue, maxQueue)
	}
	if o.WarmUp < 0 || o.Duration < 0 {
		return errors.New("a length of time cannot be negative")
	}
	return o.Check()
}

// rig is Redis, a switch and an agent.
type rig struct {
	Options
	run   *bench.Run
	dir   string
	redis *localredis.Server
	sw    *load.Switch

	agent  *exec.Cmd
	exited chan struct{}
	// stopTraffic ends the traffic, if it runs, and waits for that.
	stopTraffic func()
}

// withRig calls f once the agent is in charge of a switch with these tables,
// and leaves nothing behind. The agent is this program, run as `agent`.
func withRig(ctx context.Context, r *bench.Run, o Options, tables pipeline.Plane, f func(*rig) error) (err error) {
	schedule, err := load.NewSchedule(o.Connections)
	if err = errors.Join(err, o.check()); err != nil {
		return err
	}
	g := &rig{Options: o, run: r, sw: load.NewSwitch(tables, schedule, o.Queue), stopTraffic: func() {}}
	r.Stage(0, "starting Redis, the switch and the agent")
	if g.dir, err = os.MkdirTemp(o.Dir, "prism-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(g.dir)) }()
	if g.redis, err = localredis.Start(ctx, localredis.Options{}); err != nil {
		return err
	}
	defer g.redis.Close()
	listener, err := p4rt.Listen(g.target(), p4rt.Security{})
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(ctx)
	served := make(chan error, 1)
	go func() { served <- p4server.Serve(serving, listener, g.sw, p4server.Options{}) }()
	defer func() {
		g.stopTraffic()
		stop()
		err = errors.Join(err, <-served)
	}()
	if err := g.startAgent(); err != nil {
		return err
	}
	defer g.killAgent()
	if _, err := g.awaitAgent(ctx, "the agent to run", func(a statedb.Agent) bool { return a.Status == statedb.Running }); err != nil {
		return err
	}
	return f(g)
}

func (g *rig) target() string  { return "unix://" + filepath.Join(g.dir, "p4rt.sock") }
func (g *rig) logPath() string { return filepath.Join(g.dir, "agent.log") }
func (g *rig) pid() int        { return g.agent.Process.Pid }

func (g *rig) startAgent() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	log, err := os.Create(g.logPath())
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // the agent has its own copy
	cmd := exec.Command(self, "agent", "--target", g.target(), "--db-config", g.redis.ConfigPath(),
		"--state-dir", filepath.Join(g.dir, "state"), "--syslog=")
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	g.agent, g.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // await reports an early end, with the log
		close(exited)
	}()
	return nil
}

func (g *rig) killAgent() {
	_ = g.agent.Process.Kill() // it may have ended already
	<-g.exited
}

// await polls until done. It fails with the end of the agent's log.
func (g *rig) await(ctx context.Context, what string, every time.Duration, done func() bool) error {
	for deadline := time.Now().Add(patience); !done(); {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-g.exited:
			return g.failure("the agent ended while waiting for " + what)
		case <-time.After(every):
		}
		if time.Now().After(deadline) {
			return g.failure(fmt.Sprintf("waited %v for %s", patience, what))
		}
	}
	return nil
}

func (g *rig) failure(what string) error {
	const tail = 2000
	log, _ := os.ReadFile(g.logPath())
	return fmt.Errorf("%s; its log ends:\n%s", what, log[max(0, len(log)-tail):])
}

// awaitAgent waits until the agent's row in STATE_DB is as wanted.
func (g *rig) awaitAgent(ctx context.Context, what string, want func(statedb.Agent) bool) (a statedb.Agent, err error) {
	waitErr := g.await(ctx, what, 20*time.Millisecond, func() bool {
		a, err = statedb.ReadAgent(ctx, g.redis.DB(sonic.StateDB))
		return err != nil || a.PID == g.pid() && want(a)
	})
	return a, errors.Join(waitErr, err)
}

// sleep waits for so long, and shows that as the stage's progress.
func (g *rig) sleep(ctx context.Context, length time.Duration, stage string) error {
	g.run.Stage(int(length), "%s", stage)
	return g.sleepUntil(ctx, time.Now(), length)
}

func (g *rig) sleepUntil(ctx context.Context, start time.Time, offset time.Duration) error {
	for left := offset - time.Since(start); left > 0; left = offset - time.Since(start) {
		g.run.Reached(int(offset - left))
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-g.exited:
			return g.failure("the agent ended")
		case <-time.After(min(left, 200*time.Millisecond)):
		}
	}
	return nil
}

func (g *rig) write(ctx context.Context, rows config.Rows) error {
	_, err := g.redis.DB(sonic.ConfigDB).TxPipelined(ctx, func(p redis.Pipeliner) error {
		for key, fields := range rows {
			p.HSet(ctx, key, fields)
		}
		return nil
	})
	return err
}

// install writes the fleet to CONFIG_DB, and waits until the switch serves it.
func (g *rig) install(ctx context.Context) error {
	g.run.Stage(0, "loading %d VIPs and %d DIPs", g.VIPs, g.VIPs*g.DIPs)
	if err := g.write(ctx, g.Rows()); err != nil {
		return err
	}
	return g.await(ctx, "the fleet to be installed", 2*time.Millisecond, func() bool { return g.sw.Serves(g.Fleet) })
}

// warmUp installs the fleet, opens the connections as fast as the agent takes
// them, and then leaves the traffic running at its rate.
func (g *rig) warmUp(ctx context.Context) error {
	if err := g.install(ctx); err != nil {
		return err
	}
	g.run.Stage(g.Connections, "opening %d connections", g.Connections)
	for g.sw.RampLeft() > 0 && ctx.Err() == nil {
		err := g.await(ctx, "the agent to take events", time.Millisecond, func() bool {
			return g.sw.Play(min(g.sw.RampLeft(), 32), true) > 0
		})
		if err != nil {
			return err
		}
		g.run.Reached(int(g.sw.Stats().Opened))
	}
	if err := g.awaitQueue(ctx); err != nil {
		return err
	}
	traffic, stop := context.WithCancel(ctx)
	var pacer sync.WaitGroup
	pacer.Go(func() { g.sw.Pace(traffic, g.Rate) })
	g.stopTraffic = func() { stop(); pacer.Wait() }
	return g.sleep(ctx, g.WarmUp, "warming up")
}

func (g *rig) awaitQueue(ctx context.Context) error {
	return g.await(ctx, "the last events", time.Millisecond, func() bool {
		stats := g.sw.Stats()
		return stats.Queued == 0 && stats.Held == 0
	})
}

// finish stops the traffic and checks that no connection changed server and,
// unless events were dropped, that the agent knows exactly those that are open.
// It returns the agent's row.
func (g *rig) finish(ctx context.Context) (a statedb.Agent, err error) {
	g.run.Stage(0, "checking the agent's table")
	g.stopTraffic()
	if err := g.awaitQueue(ctx); err != nil {
		return a, err
	}
	stats := g.sw.Stats()
	if stats.Broken > 0 {
		return a, g.failure(fmt.Sprintf("wrong result: the agent let %d connections change server", stats.Broken))
	}
	stopped := time.Now().Unix()
	if a, err = g.awaitAgent(ctx, "a fresh report", func(a statedb.Agent) bool { return a.Heartbeat > stopped }); err != nil {
		return a, err
	}
	if a.Untracked > 0 {
		return a, fmt.Errorf("the agent had room for only %d connections; give --dir more", a.SCTCapacity)
	}
	if stats.Dropped > 0 {
		return a, nil
	}
	rows, err := statedb.ReadSCTs(ctx, g.redis.DB(sonic.StateDB))
	open := 0
	for _, row := range rows {
		open += row.Connections - row.Closing
	}
	if want := int(stats.Opened - stats.Closed); err == nil && open != want {
		err = g.failure(fmt.Sprintf("wrong result: %d connections are open, and the agent knows of %d", want, open))
	}
	return a, err
}

// meter measures the CPU that the agent and this process use.
type meter struct {
	pid        int
	start      time.Time
	agent, own time.Duration
}

func (g *rig) meter() meter {
	return meter{g.pid(), time.Now(), bench.CPUTime(g.pid()), bench.CPUTime(0)}
}

// percent returns each one's share of one core so far.
func (m meter) percent() (agent, own float64) {
	elapsed := float64(time.Since(m.start))
	return 100 * float64(bench.CPUTime(m.pid)-m.agent) / elapsed, 100 * float64(bench.CPUTime(0)-m.own) / elapsed
}
