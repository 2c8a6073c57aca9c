package xdp

import (
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	leaseLapses  = uint64(prismLeaseBitsLEASE_LAPSES)
	leaseWriting = uint64(prismLeaseBitsLEASE_WRITING)
	leaseFlags   = uint64(prismLeaseBitsLEASE_FLAGS)
)

// lease is the process's side of bpf/lease.h, which explains the order of the steps.
// The program only ever adds lapses to the word. Plane.mu keeps out other writers.
type lease struct{ word *atomic.Uint64 }

// nextDeadline is on the program's clock.
func nextDeadline() uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every Linux has this clock
	return uint64(now.Nano()+pipeline.LeaseTime.Nanoseconds()) &^ leaseFlags
}

func (l lease) exists() bool { return l.word.Load()&^leaseFlags != 0 }

func (l lease) lapsed() bool { return hasLapsed(l.word.Load()) }

// hasLapsed ignores a lapse with no deadline, which a SYN that races with LeaseEnd leaves.
func hasLapsed(word uint64) bool { return word&leaseLapses != 0 && word&^leaseFlags != 0 }

// extend starts or extends the lease, unless it has lapsed.
func (l lease) extend(flags uint64) error {
	for {
		word := l.word.Load()
		if hasLapsed(word) {
			return pipeline.ErrLapsed
		}
		if l.word.CompareAndSwap(word, nextDeadline()|flags) {
			return nil
		}
	}
}

// beginWrite refuses a write of bins or pins after a lapse. Otherwise no SYN lapses
// until endWrite, or until this process dies.
func (l lease) beginWrite() error {
	if !l.exists() {
		return nil
	}
	return l.extend(leaseWriting)
}

func (l lease) endWrite() { l.word.And(^leaseWriting) }

func (l lease) end() { l.word.Store(0) }

func (p *Plane) writeLease(action pipeline.LeaseAction) error {
	switch action {
	case pipeline.LeaseRenew:
		return p.lease.extend(0)
	case pipeline.LeaseAcknowledge:
		if err := p.dropPunts(); err != nil {
			return err
		}
		p.lease.word.Store(nextDeadline())
	case pipeline.LeaseEnd:
		p.lease.end()
	}
	return nil
}
