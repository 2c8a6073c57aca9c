package core

import "github.com/prism-lb/prism/internal/dataplane/pipeline"

// This file writes the ecmp table. Every write of a bin states all that is wanted
// of it, so moves, relearning and failures need not know of one another.

func (n *note) entry(bin pipeline.BinID) pipeline.Bin {
	return pipeline.Bin{ID: bin, DIP: n.dip, Hold: n.is(binHold), Relearn: n.is(binRelearn)}
}

func (b *Balancer) wantedEntry(v *vip, bin pipeline.BinID) pipeline.Bin {
	n := b.note(bin)
	e := pipeline.Bin{ID: bin, DIP: n.dip}
	if w := b.watches[bin]; w != nil {
		e.Relearn = w.wanted
	}
	if m := b.moveOf(bin); m != nil {
		if m.stage == rewriting {
			e.DIP = m.to
		}
		e.Hold = m.stage == holding || m.stage == fencing
	} else if want := v.bin(bin).want; b.rewritesAtOnce(n) && b.isReady(want) && !v.replan {
		e.DIP = want
	}
	return e
}

// queueBin has the bin written, when there is time.
func (b *Balancer) queueBin(v *vip, bin pipeline.BinID) {
	if n := b.note(bin); !n.is(binQueued) {
		n.set(binQueued, true)
		v.writes.push(bin)
		b.wake(v)
	}
}

func (b *Balancer) flushBins(v *vip, limit int) {
	for v.writes.len() > 0 && len(b.job.Writes) < limit {
		bin := v.writes.pop()
		b.note(bin).set(binQueued, false)
		b.writeBin(v, bin)
	}
}

// writeBin adds the bin to the job, unless it is right or in the job already.
func (b *Balancer) writeBin(v *vip, bin pipeline.BinID) {
	n, e := b.note(bin), b.wantedEntry(v, bin)
	switch {
	case n.is(binWriting):
		return
	case !n.is(binInstalled):
		b.write(pipeline.Insert, e)
	case e != n.entry(bin):
		b.write(pipeline.Modify, e)
	default:
		return
	}
	n.set(binWriting, true)
	n.next = e.DIP
}

func (b *Balancer) binWritten(op pipeline.Op, e pipeline.Bin, err error) {
	n, m := b.note(e.ID), b.moveOf(e.ID)
	v := b.byID[n.vip]
	n.set(binWriting, false)
	switch {
	case err != nil:
		if n.next != n.dip {
			n.next = n.dip
			b.unassume(v, e.ID, e.DIP)
		}
		v.refuse(b.now, err)
		if m != nil {
			m.failed, m.stage = true, copying
		}
	case op == pipeline.Delete:
		n.set(binInstalled, false)
	default:
		b.confirmBin(v, n, e)
		if m != nil && m.stage == rewriting {
			b.endMove(m)
		}
	}
	if !v.dismantling && (!n.is(binInstalled) || b.wantedEntry(v, e.ID) != n.entry(e.ID)) {
		b.queueBin(v, e.ID)
	}
}

// unassume follows a rewrite that failed. Entries that were made meanwhile, from
// events that name no server, were given the one that the bin did not get.
func (b *Balancer) unassume(v *vip, bin pipeline.BinID, assumed pipeline.DIPID) {
	b.scanAll(v, bin, func(c *conn) bool {
		switch {
		case c.dip() != assumed || b.hasPin(c.sig):
			return true
		case v.isNAT(): // there the event did name it
		case b.serves(v, c.n.dip):
			b.reassign(c, c.n.dip)
		default:
			return b.discard(c)
		}
		b.place(c)
		return true
	})
}

func (b *Balancer) confirmBin(v *vip, n *note, e pipeline.Bin) {
	if e.DIP != n.dip {
		if n.is(binInstalled) {
			b.totals.BinsMoved++
		}
		v.update.BinsMoved++
		b.setOwner(n, e.DIP)
		if v.bin(e.ID).pins > 0 {
			n.remind(b.tick) // some may agree with it now
		}
		if v.left--; v.left == 0 {
			b.endUpdate(v)
		}
	}
	if !n.is(binInstalled) {
		v.missing--
	}
	n.set(binInstalled, true)
	n.set(binHold, e.Hold)
	n.set(binRelearn, e.Relearn)
	if w := b.watches[e.ID]; w != nil && w.wanted && w.since == 0 && e.Relearn {
		w.begin(b.now, n)
	}
}

func (b *Balancer) setOwner(n *note, id pipeline.DIPID) {
	if n.dip != 0 {
		b.dips[n.dip].bins--
	}
	if id != 0 {
		b.dips[id].bins++
	}
	n.dip, n.next = id, id
}
