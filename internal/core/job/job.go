// Package job is the work that the core gives its target, and the answer. Each
// part of the core adds to the same job, so that they share a round trip.
package job

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Job is work for the target, to be done in the order of its fields. The writes
// do not depend on one another, and the reads follow them even if some fail.
type Job struct {
	Release []pipeline.Punt
	Writes  []pipeline.Update
	Counts  []pipeline.BinID
	Hits    []pipeline.Signature
}

// Result answers a Job. Writes is nil if all succeeded; otherwise it has an
// error or nil for each, and an error means that the write had no effect.
// Writes are taken to be idempotent: inserting what exists replaces it, and
// deleting what is missing succeeds. Counts is as pipeline.Plane gives them.
type Result struct {
	Writes []error
	Counts []pipeline.BinCount
	Hits   []uint64
}

// Empty reports whether there is nothing to do.
func (j *Job) Empty() bool { return len(j.Release)+len(j.Writes)+len(j.Counts)+len(j.Hits) == 0 }

// Write adds an update.
func (j *Job) Write(op pipeline.Op, e pipeline.Entry) {
	j.Writes = append(j.Writes, pipeline.Update{Op: op, Entry: e})
}

// Entry is a row of any table. The zero value stands for no row.
type Entry interface {
	comparable
	pipeline.Entry
}

// Amend writes what turns have into want, and reports whether there was anything to write.
func Amend[E Entry](j *Job, have, want E) bool {
	var none E
	switch {
	case have == want:
		return false
	case have == none:
		j.Write(pipeline.Insert, want)
	case want == none:
		j.Write(pipeline.Delete, have)
	default:
		j.Write(pipeline.Modify, want)
	}
	return true
}

// The bounds of a Backoff's delay.
const (
	MinBackoff = 20 * time.Millisecond
	MaxBackoff = time.Second
)

// Backoff spaces out the retries of refused writes. The zero Backoff is ready.
type Backoff struct {
	retryAt, delay time.Duration
}

// Ready reports whether the next try is due.
func (o *Backoff) Ready(now time.Duration) bool { return now >= o.retryAt }

// Fail puts off the next try. Failures while it is put off count as one.
func (o *Backoff) Fail(now time.Duration) {
	if now < o.retryAt {
		return
	}
	if now-o.retryAt > MaxBackoff {
		o.delay = 0
	}
	o.delay = min(max(2*o.delay, MinBackoff), MaxBackoff)
	o.retryAt = now + o.delay
}
