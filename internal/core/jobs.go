package core

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A held SYN waits for the job in flight, so jobs are sized to take about jobTime.
// But the target idles between jobs. So when no SYN has met a pin for calmTime,
// a job that copies a bin may take bulkTime.
const (
	jobTime    = 10 * time.Millisecond
	bulkTime   = 100 * time.Millisecond
	calmTime   = time.Minute
	minQuantum = 256
	maxQuantum = 4096
	// maxScanned bounds the entries that are read to build one job.
	maxScanned = 250_000

	minBackoff = 20 * time.Millisecond
	maxBackoff = time.Second
)

// jobs is the job being built or in flight.
type jobs struct {
	job      *Job
	serial   uint64
	inFlight bool
	askedAt  time.Duration
	speed    int           // how many writes the target takes in jobTime
	quantum  int           // the same, within bounds
	pinMetAt time.Duration // when a SYN last waited for word on a pin

	countIndex map[pipeline.BinID]int // into job.Counts
	expected   []pipeline.BinCount    // beside job.Counts
	inserts    int                    // into the MCT
	scanned    int                    // entries and bins that building it has read
	overflowed bool                   // the target said that the MCT is full

	writeError string
}

func (b *Balancer) beginJob() {
	if b.job == nil {
		b.job, b.countIndex = &Job{}, map[pipeline.BinID]int{}
	}
	b.serial++
	b.expected, b.inserts, b.scanned, b.overflowed = b.expected[:0], 0, 0, false
}

func (b *Balancer) sealJob() *Job {
	j := b.job
	if len(j.Release)+len(j.Writes)+len(j.Counts)+len(j.Hits) == 0 {
		return nil
	}
	b.inFlight, b.askedAt = true, b.now
	return j
}

// allowance is how much of each kind of work that can wait goes into one job.
// It is small while SYNs are held.
func (b *Balancer) allowance() int {
	if b.batch.heldAt != 0 || len(b.punts) > 0 {
		return b.quantum / 8
	}
	return b.quantum
}

// bulkAllowance is allowance for the rounds of a move.
func (b *Balancer) bulkAllowance() int {
	if b.now-b.pinMetAt < calmTime || len(b.punts) > 0 {
		return b.allowance()
	}
	return min(max(b.speed*int(bulkTime/jobTime), b.quantum), maxQuantum)
}

func (b *Balancer) write(op pipeline.Op, e pipeline.Entry) {
	b.job.Writes = append(b.job.Writes, pipeline.Update{Op: op, Entry: e})
}

type comparableEntry interface {
	comparable
	pipeline.Entry
}

// amend writes what turns have into want, either of which may be the zero
// entry for none, and reports whether there was anything to write.
func amend[E comparableEntry](b *Balancer, have, want E) bool {
	var none E
	switch {
	case have == want:
		return false
	case have == none:
		b.write(pipeline.Insert, want)
	case want == none:
		b.write(pipeline.Delete, have)
	default:
		b.write(pipeline.Modify, want)
	}
	return true
}

// readCount adds a bin to the job's counts.
func (b *Balancer) readCount(bin pipeline.BinID) {
	if _, ok := b.countIndex[bin]; !ok {
		n := b.note(bin)
		b.countIndex[bin] = len(b.job.Counts)
		b.job.Counts = append(b.job.Counts, bin)
		b.expected = append(b.expected, pipeline.BinCount{SYNs: n.syns, Others: n.others})
	}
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
		if err != nil {
			b.totals.WriteErrors++
			b.writeError = err.Error()
		}
		if i < b.garbage.inJob {
			b.garbageWritten(u.Entry, err)
		} else {
			b.written(u, err)
		}
	}
	if b.overflowed {
		b.ceiling, b.ceilingUntil = b.occupied, b.now+maxBackoff
	}
	for i, bin := range j.Counts {
		b.counted(bin, r.Counts[i], b.expected[i])
	}
	b.puntsCounted(r.Counts)
	for i, sig := range j.Hits {
		b.observe(b.pins[sig], r.Hits[i])
	}

	if n := len(j.Writes); n >= b.quantum/2 {
		fits := int(time.Duration(n) * jobTime / max(b.now-b.askedAt, time.Microsecond))
		b.speed = min((b.speed+min(fits, 3*b.quantum))/2, maxQuantum)
		b.quantum = max(b.speed, minQuantum)
	}
	b.job, b.inFlight = nil, false
}

func (b *Balancer) written(u pipeline.Update, err error) {
	switch e := u.Entry.(type) {
	case pipeline.Pin:
		b.pinWritten(u.Op, e, err)
	case pipeline.Bin:
		b.binWritten(u.Op, e, err)
	case pipeline.Exempt:
		b.exemptWritten(u.Op, e, err)
	default:
		b.vipWritten(u, err)
	}
}

// backoff spaces out retries. The zero backoff is ready.
type backoff struct {
	retryAt time.Duration
	delay   time.Duration
}

// fail puts off the next try. Failures while it is put off count as one.
func (o *backoff) fail(now time.Duration) {
	if now < o.retryAt {
		return
	}
	if now-o.retryAt > maxBackoff {
		o.delay = 0
	}
	o.delay = min(max(2*o.delay, minBackoff), maxBackoff)
	o.retryAt = now + o.delay
}
