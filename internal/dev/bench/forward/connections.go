package forward

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// clients is enough to keep every core of a small machine busy.
const clients = 32

// connectionRate has real TCP connections open, ask for their server's name and
// close, as fast as they can. One that fails is an error.
func connectionRate(ctx context.Context, c *contender, o Options) (float64, error) {
	var finished atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	for range clients {
		group.Go(func() error {
			for more := true; more; more = time.Since(began) < o.Round {
				conn, err := c.Client.Handshake(ctx, net.Dialer{}, c.to)
				if err != nil {
					return err
				}
				if err := conn.Finish(); err != nil {
					return err
				}
				finished.Add(1)
			}
			return nil
		})
	}
	err := group.Wait()
	return float64(finished.Load()) / time.Since(began).Seconds(), err
}
