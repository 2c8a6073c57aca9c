package orchagent

import (
	"context"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/internal/sonic/orchagent/topology"
	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	resolveTable = "NEIGH_RESOLVE_TABLE"

	// ARP and ND replies share the CPU's policer with everything else, so
	// requests go out at no more than askBatch every askPeriod.
	askPeriod = 250 * time.Millisecond
	askBatch  = 100
	// A neighbour that does not answer is asked again, at growing intervals.
	firstRetry, lastRetry = 2 * time.Second, 16 * time.Second
)

// asker has nbrmgrd look for missing neighbours. nbrmgrd tries once for each
// request, and leaves the row for the requester to delete.
type asker struct {
	db    *sonic.DB
	wake  chan struct{}
	asked map[topology.Neighbour]request

	mu      sync.Mutex
	missing map[topology.Neighbour]bool
}

type request struct {
	sent time.Time
	wait time.Duration
}

func newAsker(db *sonic.DB) *asker {
	return &asker{db: db, wake: make(chan struct{}, 1), asked: map[topology.Neighbour]request{}}
}

func (a *asker) want(missing map[topology.Neighbour]bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.missing = missing
	signal(a.wake)
}

func (a *asker) run(ctx context.Context) {
	for ctx.Err() == nil {
		a.mu.Lock()
		missing := a.missing
		a.mu.Unlock()
		if len(missing)+len(a.asked) == 0 {
			select {
			case <-a.wake:
			case <-ctx.Done():
			}
			continue
		}
		a.round(ctx, missing, time.Now())
		pause.For(ctx, askPeriod)
	}
}

// round sends what is due. It stops at an error, and the next round goes on from there.
func (a *asker) round(ctx context.Context, missing map[topology.Neighbour]bool, now time.Time) {
	producer := a.db.Producer(resolveTable)
	for neighbour := range a.asked {
		if !missing[neighbour] {
			if producer.Delete(ctx, neighbour.String()) != nil {
				return
			}
			delete(a.asked, neighbour)
		}
	}
	budget := askBatch
	for neighbour := range missing {
		last := a.asked[neighbour]
		if now.Sub(last.sent) < last.wait {
			continue
		}
		if budget--; budget < 0 || producer.Set(ctx, neighbour.String(), topology.Row{"mac": "00:00:00:00:00:00"}) != nil {
			return
		}
		a.asked[neighbour] = request{now, min(max(2*last.wait, firstRetry), lastRetry)}
	}
}
