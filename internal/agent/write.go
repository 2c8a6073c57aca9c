package agent

import (
	"context"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/agent/host"
	"github.com/prism-lb/prism/internal/agent/logging"
	"github.com/prism-lb/prism/internal/sonic/statedb"
)

// This file is all that the agent writes to Redis. Of two agents, only one may.

const (
	// writeTimeout bounds a report's way into a Redis that has stalled.
	writeTimeout = 5 * time.Second
	// signOffTimeout bounds the last one.
	signOffTimeout = 500 * time.Millisecond
	// hostPeriod is how soon SONiC's own rows return after a flush.
	hostPeriod = 2 * time.Second
)

// mayWrite reports whether this agent is the one to write. That is the one in
// charge of the target and, while there is none, the one that wrote last.
func (a *agent) mayWrite(ctx context.Context) (bool, error) {
	if link := a.link.get(); link.target != nil || link.standby {
		return !link.standby, nil
	}
	last, err := statedb.ReadAgent(ctx, a.db.state)
	return last.Instance == a.dir.Instance() || last.Stale(time.Now()) != "", err
}

// writeState decides whether the agent is the leader and, if so, copies each
// report to STATE_DB, until ctx ends.
func (a *agent) writeState(ctx context.Context) {
	writer, failed := statedb.NewWriter(a.db.state), a.errorLogger(ctx, "STATE_DB")
	a.published.each(ctx, func(p *publication) {
		if p == nil && a.link.get().target == nil {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		may, err := a.mayWrite(ctx)
		if err == nil && may != a.leader.get() {
			a.leader.set(may)
		}
		switch {
		case err != nil || !may || p == nil:
		case p.view.Source == nil:
			err = statedb.WriteAgent(ctx, a.db.state, p.Agent)
		default:
			err = writer.Write(ctx, p.Report)
		}
		failed(err)
	})
}

// writeAsLeader does the rest of the writing, for as long as the agent is the leader.
func (a *agent) writeAsLeader(ctx context.Context) {
	reporter := host.NewReporter(a.db.state)
	follow(ctx, &a.leader, func(b bool) bool { return b }, func(ctx context.Context, leader bool) {
		if !leader {
			return
		}
		var tasks sync.WaitGroup
		tasks.Go(func() { a.source.Consume(ctx) })
		tasks.Go(func() { a.writeCounters(ctx) })
		tasks.Go(func() { a.reportToHost(ctx, reporter) })
		tasks.Go(func() { a.advertise(ctx) })
		tasks.Wait()
	})
}

func (a *agent) advertise(ctx context.Context) {
	// The planner passes on every configuration from here on. One that overtakes
	// this call is made good by the next round.
	for last := a.snapshot.get(); last != nil && ctx.Err() == nil; {
		_ = a.advertiser.Configure(ctx, last.Config) // Run goes on trying
		if now := a.snapshot.get(); now != last {
			last = now
		} else {
			break
		}
	}
	a.advertiser.Run(ctx)
}

func (a *agent) writeCounters(ctx context.Context) {
	if a.db.counters == nil {
		return
	}
	writer, failed := statedb.NewCountersWriter(a.db.counters), a.errorLogger(ctx, "COUNTERS_DB")
	a.published.each(ctx, func(p *publication) {
		if p != nil && !p.Partial {
			ctx, cancel := context.WithTimeout(ctx, writeTimeout)
			defer cancel()
			failed(writer.Write(ctx, p.Report))
		}
	})
}

// reportToHost keeps up the rows by which SONiC knows its daemons.
func (a *agent) reportToHost(ctx context.Context, reporter *host.Reporter) {
	failed := a.errorLogger(ctx, "SONiC's FEATURE, WARM_RESTART and LOGGER rows")
	var last statedb.Agent
	var at time.Time
	stage := host.Initialized
	a.published.each(ctx, func(p *publication) {
		if p == nil || time.Since(at) < hostPeriod && p.Agent.Status == last.Status && stage == host.Reconciled {
			return
		}
		last, at = p.Agent, time.Now()
		stage = max(stage, stageOf(p))
		failure := ""
		if p.Agent.Status != statedb.Running {
			failure = p.Agent.Reason
		}
		err := reporter.Report(ctx, stage, failure)
		if err == nil {
			err = logging.Register(ctx, a.db.config)
		}
		failed(err)
	})
}

func stageOf(p *publication) host.Stage {
	switch {
	case p.view.Source == nil:
		return host.Restored
	case p.Agent.Status != statedb.Running || p.view.Updating():
		return host.Replayed
	}
	return host.Reconciled
}

// errorLogger returns a function that logs when writing starts to fail, and when it works again.
func (a *agent) errorLogger(ctx context.Context, what string) func(error) {
	failing := false
	return func(err error) {
		switch {
		case ctx.Err() != nil:
		case err != nil && !failing:
			a.log.Warnf("cannot write %s, and will go on trying: %v", what, err)
		case err == nil && failing:
			a.log.Infof("writing %s again", what)
		}
		failing = err != nil
	}
}

// signOff marks the agent's rows as those of one that has stopped. Nothing else
// may be writing any more.
func (a *agent) signOff(ctx context.Context) {
	a.log.Info("stopped; the data plane goes on forwarding")
	p := a.published.get()
	if p == nil || !a.leader.get() {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), signOffTimeout)
	defer cancel()
	// A standby may have taken over already. If Redis is away, the heartbeat's age tells as much.
	if last, err := statedb.ReadAgent(ctx, a.db.state); err == nil && last.Instance == a.dir.Instance() {
		last.Status, last.Reason, last.Heartbeat = statedb.Stopped, "", time.Now().Unix()
		_ = statedb.WriteAgent(ctx, a.db.state, last)
		_ = host.SetStatus(ctx, a.db.state, "the agent has stopped")
	}
}
