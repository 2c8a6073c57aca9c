package model

import (
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// lease is the state behind pipeline.Lease.
type lease struct {
	deadline time.Duration // zero while there is no lease
	lapsed   bool
}

// lapses reports whether a SYN that would wait for the agent goes on instead.
func (l *lease) lapses(now time.Duration) bool {
	l.lapsed = l.lapsed || l.deadline != 0 && now > l.deadline
	return l.lapsed
}

// admit refuses the write of a bin or a pin after a lapse, and otherwise renews the lease by it.
func (l *lease) admit(now time.Duration, entry pipeline.Entry) error {
	switch entry.(type) {
	case pipeline.Bin, pipeline.Pin:
		if l.lapsed {
			return pipeline.ErrLapsed
		}
		if l.deadline != 0 {
			l.deadline = now + pipeline.LeaseTime
		}
	}
	return nil
}

func (p *Plane) writeLease(action pipeline.LeaseAction) error {
	switch {
	case p.options.FirstRelease:
		return fmt.Errorf("%w: this program has no lease", pipeline.ErrInvalid)
	case action == pipeline.LeaseEnd:
		p.lease = lease{}
		return nil
	case action == pipeline.LeaseAcknowledge:
		p.punts = nil
	case p.lease.lapsed:
		return pipeline.ErrLapsed
	}
	p.lease = lease{deadline: p.now + pipeline.LeaseTime}
	return nil
}
