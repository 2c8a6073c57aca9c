package table

import (
	"errors"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/balancer"
	"github.com/prism-lb/prism/internal/bench/load"
	"github.com/prism-lb/prism/internal/model"
	"github.com/prism-lb/prism/internal/pipeline"
	"github.com/prism-lb/prism/internal/sct"
	"github.com/prism-lb/prism/pkg/config"
)

// core is the production core, joined to a switch without gRPC.
type core struct {
	*balancer.Balancer
	sw *load.Switch
}

// newCore returns a core that has installed the fleet.
func newCore(table *sct.Table, o Options, cfg config.Config) (*core, error) {
	schedule, err := load.NewSchedule(o.Connections)
	if err != nil {
		return nil, err
	}
	c := &core{balancer.New(table, nil, balancer.Options{}), load.NewSwitch(model.New(model.Options{}), schedule, 2*batchEvents)}
	snapshot, err := c.sw.Snapshot()
	if err != nil {
		return nil, err
	}
	c.Configure(0, balancer.Desired{Config: cfg})
	c.Adopt(0, snapshot)
	if err := c.poll(0, func(call func()) { call() }); err != nil {
		return nil, err
	}
	if !c.sw.Serves(o.Fleet) {
		for _, v := range c.Status(0).VIPs {
			if v.State != balancer.VIPActive {
				return nil, fmt.Errorf("VIP %s is not installed: %s", v.Config.Name, v.Reason)
			}
		}
		return nil, errors.New("the fleet is not installed")
	}
	return c, nil
}

func (c *core) learn(now time.Duration, events []pipeline.Event) { c.Learn(now, events) }

func (c *core) poll(now time.Duration, timed func(func())) error {
	for {
		var job *balancer.Job
		if timed(func() { job = c.Step(now) }); job == nil {
			return nil
		}
		writes := c.sw.Write(job.Writes)
		counts, countsErr := c.sw.BinCounts(job.Counts)
		hits, hitsErr := c.sw.PinHits(job.Hits)
		if err := errors.Join(errors.Join(writes...), countsErr, hitsErr); err != nil {
			return err
		}
		timed(func() { c.Done(now, balancer.Result{Counts: counts, Hits: hits}) })
	}
}

func (c *core) census(now time.Duration, want load.Stats) (open, closing int, err error) {
	status := c.Status(now)
	for _, v := range status.VIPs {
		open += v.States[balancer.Active] + v.States[balancer.UnderTest]
		closing += v.States[balancer.Closing]
	}
	if t := status.Totals; t.Opened != want.Opened || t.LostEvents != 0 || t.Refused != 0 || open+closing != status.Entries {
		return 0, 0, fmt.Errorf("wrong result: of %d connections the core learned %d and had no room for %d; it lost %d events, and accounts for %d of %d entries",
			want.Opened, t.Opened, t.Refused, t.LostEvents, open+closing, status.Entries)
	}
	return open, closing, c.Check()
}
