package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// While the agent is away, SYNs pass holds and pins without it. Whatever it had
// decided about those holds and pins is then out of date; see pipeline.Lease.

const renewInterval = pipeline.LeaseTime / 4

type lease struct {
	held, lapsed bool
	renewAt      time.Duration
	backoff      job.Backoff
	claimedAt    tick.Tick // no SYN has passed without the agent since
}

// claimLease reports whether the job has to be given over to getting the lease.
func (b *Balancer) claimLease() bool {
	l := &b.lease
	if l.held || !b.features.Lease {
		return false
	}
	if action := pipeline.LeaseRenew; l.backoff.Ready(b.now) {
		if l.lapsed {
			action = pipeline.LeaseAcknowledge
		}
		b.job.Write(pipeline.Modify, pipeline.Lease{Action: action})
	}
	return true
}

// renewLease does so only while a SYN could meet a pin or a hold. Writing one renews it too.
func (b *Balancer) renewLease() {
	if b.features.Lease && b.now >= b.lease.renewAt && b.pins.Occupied()+b.plan.Held() > 0 {
		b.lease.renewAt = b.now + renewInterval
		b.job.Write(pipeline.Modify, pipeline.Lease{})
	}
}

func (b *Balancer) leaseWritten(e pipeline.Lease, err error) {
	l := &b.lease
	switch {
	case err != nil:
		if l.renewAt = b.now + job.MinBackoff; !l.lapsed || e.Action == pipeline.LeaseAcknowledge {
			l.backoff.Fail(b.now)
		}
	case !l.held && l.lapsed == (e.Action == pipeline.LeaseAcknowledge):
		if l.lapsed {
			b.totals.Lapses++
		}
		if !b.without(Refencing) {
			b.refence()
		}
		l.held, l.lapsed = true, false
	}
}

// refence starts again from tables that SYNs may have followed on their own. That
// holds for any new connection too, since an earlier agent may have acknowledged a lapse.
func (b *Balancer) refence() {
	if b.lease.lapsed {
		b.totals.DroppedSYNs += uint64(len(b.held))
		b.held = nil
	}
	b.lease.claimedAt = b.tick + 1
	b.mover.Review(b.now, true)
	b.mover.Refence()
	for r := range b.pins.Installed {
		r.Exposed, r.ReadAt = r.Have.Steers(), 0 // its counter is read again
		b.pins.Schedule(r, b.now)
	}
}

// isExposed reports whether a pin may carry a connection that its entry does not
// know of, because the SYN followed it during a lapse and its event has not come.
func (b *Balancer) isExposed(c *conn, r *pins.Record) bool {
	if e := c.entry(); r.Exposed && c.n.Verified >= b.lease.claimedAt {
		r.Exposed = c.n.Is(binstate.Untracked) && (e.Ending() || !e.IsOpen())
	}
	return r.Exposed
}
