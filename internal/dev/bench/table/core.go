package table

import (
	"errors"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

// agentCore is the production core, joined to a switch without gRPC.
type agentCore struct {
	*core.Balancer
	sw *load.Switch
}

// newCore returns a core that has installed the fleet.
func newCore(table *sct.Table, o Options, cfg config.Config) (*agentCore, error) {
	schedule, err := load.NewSchedule(o.Connections)
	if err != nil {
		return nil, err
	}
	c := &agentCore{core.New(table, nil, core.Options{}), load.NewSwitch(model.New(model.Options{}), schedule, 2*batchEvents)}
	snapshot, err := c.sw.Snapshot()
	if err != nil {
		return nil, err
	}
	c.Configure(0, core.Desired{Config: cfg})
	c.Adopt(0, snapshot)
	if err := c.poll(0, func(call func()) { call() }); err != nil {
		return nil, err
	}
	if !c.sw.Serves(o.Fleet) {
		for _, v := range c.Status(0).VIPs {
			if v.State != core.VIPActive {
				return nil, fmt.Errorf("VIP %s is not installed: %s", v.Config.Name, v.Reason)
			}
		}
		return nil, errors.New("the fleet is not installed")
	}
	return c, nil
}

func (c *agentCore) learn(now time.Duration, events []pipeline.Event) { c.Learn(now, events) }

func (c *agentCore) poll(now time.Duration, timed func(func())) error {
	for {
		var job *core.Job
		if timed(func() { job = c.Step(now) }); job == nil {
			return nil
		}
		writes := c.sw.Write(job.Writes)
		counts, countsErr := c.sw.BinCounts(job.Counts)
		hits, hitsErr := c.sw.PinHits(job.Hits)
		if err := errors.Join(errors.Join(writes...), countsErr, hitsErr); err != nil {
			return err
		}
		timed(func() { c.Done(now, core.Result{Counts: counts, Hits: hits}) })
	}
}

func (c *agentCore) census(now time.Duration, want load.Stats) (open, closing int, err error) {
	status := c.Status(now)
	for _, v := range status.VIPs {
		open += v.States[core.Active] + v.States[core.UnderTest]
		closing += v.States[core.Closing]
	}
	if t := status.Totals; t.Opened != want.Opened || t.LostEvents != 0 || t.Refused != 0 || open+closing != status.Entries {
		return 0, 0, fmt.Errorf("wrong result: of %d connections the core learned %d and had no room for %d; it lost %d events, and accounts for %d of %d entries",
			want.Opened, t.Opened, t.Refused, t.LostEvents, open+closing, status.Entries)
	}
	return open, closing, c.Check()
}
