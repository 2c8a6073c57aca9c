package agent

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/internal/version"
)

const (
	// A report follows each reading of the target's counters, or else comes after
	// maxReportGap. Readings that take long are made less often.
	minCountersGap = 500 * time.Millisecond
	maxCountersGap = 850 * time.Millisecond
	maxReportGap   = 950 * time.Millisecond
	// News is reported sooner: after restFactor times what the last report took,
	// from minNewsGap to maxNewsGap. But every report rewrites each busy server's row,
	// so where there are many, news waits serverGap for each.
	minNewsGap = 10 * time.Millisecond
	maxNewsGap = 250 * time.Millisecond
	restFactor = 100
	serverGap  = 100 * time.Microsecond
	// quietStart is how long a start may take before it reports what it waits for.
	quietStart = time.Second
)

// publication is a report and the view behind it.
type publication struct {
	*statedb.Report
	view *report.View
}

// publish makes reports until ctx ends.
func (a *agent) publish(ctx context.Context) {
	counters := make(chan pipeline.Counters)
	var reader sync.WaitGroup
	defer reader.Wait()
	reader.Go(func() { a.readCounters(ctx, counters) })

	var (
		builder report.Builder
		traffic report.Traffic
		journal = report.Journal{Log: a.log}
		due     = time.NewTimer(maxReportGap)
		link    linkState
		// Until rested, only what is due makes a report.
		rested = time.NewTimer(0)
		news   <-chan struct{}
	)
	_, relinked := a.link.watch()
	for {
		var reading *pipeline.Counters
		select {
		case c := <-counters:
			reading = &c
		case <-rested.C:
			news = a.loop.news
			continue
		case <-news:
		case <-relinked:
		case <-due.C:
		case <-ctx.Done():
			return
		}
		var view *report.View
		if a.loop.do(ctx, func() { view = a.loop.view() }) != nil {
			return
		}
		link, relinked = a.link.watch()
		if reading != nil && view.Adopted {
			traffic.Add(view.Status.VIPs, *reading)
		}
		if view.Settled() || time.Since(a.started) >= quietStart {
			r := builder.Build(a.describe(view, link), view, &traffic)
			a.published.set(&publication{r, view})
			a.metrics.Set(r, view.Status.Totals)
			journal.Note(r, view)
		}
		if view.Settled() && view.Connected {
			a.advertiser.Set(view.Status.VIPs)
		}
		a.log.Tick(view.At)

		if view.Updating() {
			a.loop.nudge()
		}
		due.Reset(maxReportGap)
		news = nil
		rested.Reset(newsGap(view))
	}
}

func newsGap(v *report.View) time.Duration {
	servers := 0
	for i := range v.Status.VIPs {
		servers += len(v.Status.VIPs[i].DIPs)
	}
	return max(min(restFactor*time.Since(v.At), maxNewsGap), minNewsGap, serverGap*time.Duration(servers))
}

func (a *agent) readCounters(ctx context.Context, out chan<- pipeline.Counters) {
	follow(ctx, &a.link, func(l linkState) *p4client.Target { return l.target }, func(ctx context.Context, t *p4client.Target) {
		for gap := time.Duration(0); t != nil && ctx.Err() == nil; pause.For(ctx, gap) {
			began := time.Now()
			c, err := t.Counters(ctx)
			gap = min(max(restFactor*time.Since(began), minCountersGap), maxCountersGap)
			if err != nil {
				a.log.Debugf("cannot read the target's counters: %v", err)
				continue
			}
			select {
			case out <- c:
			case <-ctx.Done():
			}
		}
	})
}

// describe returns the part of the agent's row that the core does not know.
func (a *agent) describe(view *report.View, link linkState) statedb.Agent {
	row := statedb.Agent{
		Status: statedb.Waiting, Version: version.String(), Target: cmp.Or(link.address, a.options.Target),
		Started: a.started.Unix(), PID: os.Getpid(), AdminSocket: a.dir.Path(socketFile), Instance: a.dir.Instance(),
	}
	trouble := a.source.Trouble()
	switch {
	case !view.Connected && link.err != nil:
		if row.Reason = link.err.Error(); link.lasting {
			row.Status = statedb.Failed
		}
	case view.Source == nil:
		row.Reason = "no configuration: " + cmp.Or(trouble, errors.New("the next hops have not been read yet")).Error()
	case !view.Connected:
		row.Reason = "connecting to the target"
	case trouble != nil:
		row.Status, row.Reason = statedb.Running, "the configuration stays as it is: "+trouble.Error()
	default:
		row.Status = statedb.Running
	}
	return row
}
