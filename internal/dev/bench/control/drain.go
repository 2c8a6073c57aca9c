package control

import (
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench/load"
	"github.com/prism-lb/prism/pkg/config"
)

// updateInterval makes two pool updates a second.
const updateInterval = 500 * time.Millisecond

// drain is the draining of one server.
type drain struct {
	asked time.Time
	bins  func() (left int, since time.Time)
	had   int
}

// checkDrains refuses to drain more than half of the servers.
func (o Options) checkDrains(n int) error {
	if most := o.VIPs * (o.DIPs / 2); n < 1 || n > most {
		return fmt.Errorf("%d pool updates: this fleet allows from 1 to %d", n, most)
	}
	return nil
}

// drain starts to drain the nth server, taking the VIPs in turn.
func (g *rig) drain(ctx context.Context, n int) (drain, error) {
	vip, dip := n%g.VIPs, n/g.VIPs
	d := drain{bins: g.sw.Watch(g.ServerAddr(vip, dip))}
	if d.had, _ = d.bins(); d.had == 0 {
		return d, fmt.Errorf("wrong result: %s has no bins", load.ServerKey(vip, dip))
	}
	d.asked = time.Now()
	return d, g.write(ctx, config.Rows{load.ServerKey(vip, dip): {"admin_status": string(config.AdminDrain)}})
}

// took returns the time from the write in CONFIG_DB to the last bin's rewrite, if that has come.
func (d drain) took() (time.Duration, bool) {
	left, since := d.bins()
	return since.Sub(d.asked), left == 0
}
