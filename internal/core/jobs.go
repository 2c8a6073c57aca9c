package core

import (
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A held SYN waits for the job in flight, so jobs are sized to take about jobTime.
// But the target idles between jobs. So when no SYN has met a pin for calmTime,
// a job that copies bins may be bulkFactor times as large.
const (
	jobTime    = 10 * time.Millisecond
	calmTime   = time.Minute
	bulkFactor = 10
	minQuantum = 256
	maxQuantum = 4096
)

// jobs is the job being built or in flight.
type jobs struct {
	job      *Job
	inFlight bool
	askedAt  time.Duration
	speed    int           // how many writes the target takes in jobTime
	quantum  int           // the same, within bounds
	pinMetAt time.Duration // when a SYN last waited for a pin

	scanned   int  // entries that building it has read
	evicted   int  // counters that it has looked at for eviction
	justMoved bool // the last one has lifted holds that SYNs wait for

	writeError   string
	writeErrorAt time.Duration
}

func (b *Balancer) beginJob() {
	if b.job == nil {
		b.job = &Job{}
	}
	b.scanned, b.evicted = 0, 0
}

func (b *Balancer) sealJob() *Job {
	if b.job.Empty() {
		return nil
	}
	b.inFlight, b.askedAt = true, b.now
	return b.job
}

// allowance is how much of each kind of work that can wait goes into one job.
func (b *Balancer) allowance() int {
	if b.mover.Holding() {
		return b.quantum / 8
	}
	return b.quantum
}

// copyAllowance is how many pins of a move do.
func (b *Balancer) copyAllowance() int {
	if b.now-b.pinMetAt < calmTime || len(b.held) > 0 || b.mover.Holding() {
		return b.quantum
	}
	return min(max(b.speed*bulkFactor, b.quantum), maxQuantum)
}

// Done takes the result of the job that Step last returned.
func (b *Balancer) Done(now time.Duration, r Result) {
	b.advance(now)
	if !b.inFlight {
		return
	}
	j := b.job
	for i, u := range j.Writes {
		var err error
		if r.Writes != nil {
			err = r.Writes[i]
		}
		b.written(u, err)
	}
	b.log.Counted(b.now, r.Counts)
	for i, sig := range j.Hits {
		b.hitsRead(b.pins.Get(sig), r.Hits[i])
	}

	if n := len(j.Writes); n >= b.quantum/2 {
		fits := int(time.Duration(n) * jobTime / max(b.now-b.askedAt, time.Microsecond))
		b.speed = min((b.speed+min(fits, 3*b.quantum))/2, maxQuantum)
		b.quantum = max(b.speed, minQuantum)
	}
	b.job, b.inFlight = nil, false
}

func (b *Balancer) written(u pipeline.Update, err error) {
	if errors.Is(err, pipeline.ErrLapsed) {
		b.lease.held, b.lease.lapsed = false, true
	} else if err != nil {
		b.totals.WriteErrors++
		b.writeError, b.writeErrorAt = err.Error(), b.now
	}
	entry := u.Entry
	if b.plan.Discarding() {
		entry = nil
	}
	switch e := entry.(type) {
	case pipeline.Pin:
		b.pinWritten(e.Sig, err)
	case pipeline.Bin:
		b.binWritten(u, e, err)
	case pipeline.Lease:
		b.leaseWritten(e, err)
	default:
		b.plan.Written(u, err)
	}
}
