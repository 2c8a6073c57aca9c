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

// neighbourRequester has nbrmgrd look for missing neighbours. nbrmgrd tries once for each
// request, and leaves the row for the requester to delete.
type neighbourRequester struct {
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

func newNeighbourRequester(db *sonic.DB) *neighbourRequester {
	return &neighbourRequester{db: db, wake: make(chan struct{}, 1), asked: map[topology.Neighbour]request{}}
}

func (r *neighbourRequester) want(missing map[topology.Neighbour]bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.missing = missing
	signal(r.wake)
}

func (r *neighbourRequester) run(ctx context.Context) {
	for ctx.Err() == nil {
		r.mu.Lock()
		missing := r.missing
		r.mu.Unlock()
		if len(missing)+len(r.asked) == 0 {
			select {
			case <-r.wake:
			case <-ctx.Done():
			}
			continue
		}
		r.round(ctx, missing, time.Now())
		pause.For(ctx, askPeriod)
	}
}

// round sends what is due. It stops at an error, and the next round goes on from there.
func (r *neighbourRequester) round(ctx context.Context, missing map[topology.Neighbour]bool, now time.Time) {
	producer := r.db.Producer(resolveTable)
	for neighbour := range r.asked {
		if !missing[neighbour] {
			if producer.Delete(ctx, neighbour.String()) != nil {
				return
			}
			delete(r.asked, neighbour)
		}
	}
	budget := askBatch
	for neighbour := range missing {
		last := r.asked[neighbour]
		if now.Sub(last.sent) < last.wait {
			continue
		}
		if budget--; budget < 0 || producer.Set(ctx, neighbour.String(), topology.Row{"mac": "00:00:00:00:00:00"}) != nil {
			return
		}
		r.asked[neighbour] = request{now, min(max(2*last.wait, firstRetry), lastRetry)}
	}
}
