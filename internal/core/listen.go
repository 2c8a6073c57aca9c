package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A bin that is listened to reports its ordinary packets. After a whole timeout of
// that, with no report lost, every live connection has been heard: an untracked bin
// is tracked again, and a suspect that stayed silent is dead.

const (
	// listenMargin covers the data plane's repeat filter, and the grace after a close.
	listenMargin = 2500 * time.Millisecond
	// briefListen finds a download that still runs, in a bin that has dropped entries untested.
	briefListen = 500 * time.Millisecond
)

// heardBy returns when every connection that was open at from, and sends a packet in
// each timeout, will have been reported. A bin that is not listened to yet is taken to start now.
func (b *Balancer) heardBy(bin pipeline.BinID, from tick.Tick, timeout time.Duration) tick.Tick {
	since := b.listen.Since(bin)
	if since == 0 {
		since = b.now
	}
	return tick.Up(max(since, from.Duration()) + timeout + listenMargin)
}

// verified reports whether a bin's events are accounted for up to a time. It asks
// for the audit if only that is lacking.
func (b *Balancer) verified(bin pipeline.BinID, t tick.Tick) bool {
	n := b.bin(bin)
	if n.Verified < t && b.tick >= t {
		b.log.Audit(bin)
	}
	return n.Verified >= t
}

// allKnown reports whether every connection of a bin has an entry, or a SYN that a fence would bring in.
func (b *Balancer) allKnown(bin pipeline.BinID) bool {
	n := b.bin(bin)
	if !n.Is(binstate.Untracked | binstate.Unwatched) {
		return true
	}
	since := b.listen.Since(bin)
	return !n.Is(binstate.Untracked) && since != 0 && b.verified(bin, tick.Up(since+briefListen))
}

// isBlocked reports whether a bin has to move, and could not at once.
func (b *Balancer) isBlocked(s *service, bin pipeline.BinID) bool {
	n := b.bin(bin)
	return n.Is(binstate.Blocked) && s.vip.Want(bin) != n.Owner
}

// isDraining reports whether a drain waits for a bin's connections to end.
func (b *Balancer) isDraining(s *service, bin pipeline.BinID) bool {
	if !b.isBlocked(s, bin) {
		return false
	}
	owner, intent := b.plan.Server(b.bin(bin).Owner), b.mover.Intent(bin)
	return owner != nil && owner.Weight == 0 && !owner.Cut && !intent.Hold && !intent.Moving
}

// reviewListening ends a bin's relearning when its time has come, and asks the
// listener for the bin while there is a reason to.
func (b *Balancer) reviewListening(s *service, bin pipeline.BinID) {
	n, since := b.bin(bin), b.listen.Since(bin)
	end := b.heardBy(bin, n.UntrackedAt, s.relearnTimeout)
	if n.Is(binstate.Untracked) && since != 0 && b.verified(bin, end) {
		b.log.Forget(bin)
		s.markTracked(n, binstate.Untracked)
	}

	blocked := b.isBlocked(s, bin)
	n.Set(binstate.Blocked, blocked)
	// Suspects alone hand their place on, once they have had a whole window.
	hadTurn := since != 0 && b.listen.Waiting() > 0 && b.now > since+s.policy.Idle+2*listenMargin
	tableFilling := b.maxEntries != 0 && b.table.Total() >= b.maxEntries-b.maxEntries/4
	wanted := n.Is(binstate.Untracked) || blocked && n.Is(binstate.Unwatched) ||
		n.Is(binstate.Suspects) && !hadTurn && (tableFilling || b.isDraining(s, bin))
	switch {
	case !wanted:
		if b.listen.Drop(bin) {
			b.listeningChanged(bin)
		}
	case !s.vip.Live():
		n.SweepBy(b.tick + 1)
	case since == 0:
		b.listen.Want(bin, blocked)
	default:
		// A lost report shows only in an audit if no other follows it. The sooner that is known, the less is wasted.
		b.listen.Want(bin, blocked)
		every := tick.Up(min(max(b.now-since, time.Second), max(s.policy.Idle/8, time.Second)))
		b.verified(bin, n.Verified+every)
		if n.SweepBy(b.tick + every); n.Is(binstate.Untracked) {
			n.SweepBy(max(end, b.tick+1))
		}
	}
}

// listeningChanged has a bin written as the listener now wants it.
func (b *Balancer) listeningChanged(bin pipeline.BinID) {
	b.plan.QueueBin(b.serviceAt(bin).vip, bin)
	b.confirmListening(bin)
}

func (b *Balancer) confirmListening(bin pipeline.BinID) {
	if n := b.bin(bin); n.Is(binstate.Listening) && !n.Is(binstate.Writing) && b.listen.Since(bin) == 0 {
		b.listen.Started(b.now, bin)
		n.SweepBy(b.tick + tick.Up(time.Second))
	}
}

// relearnLeft is how long an untracked bin has still to be listened to, if no more is lost or refused.
func (b *Balancer) relearnLeft(s *service, bin pipeline.BinID) time.Duration {
	n := b.bin(bin)
	if !n.Is(binstate.Untracked) {
		return 0
	}
	queued := time.Duration(b.listen.Turns(bin)) * (s.relearnTimeout + listenMargin)
	return max(b.heardBy(bin, n.UntrackedAt, s.relearnTimeout).Duration()-b.now, 0) + queued
}
