package core

import "github.com/prism-lb/prism/internal/dataplane/pipeline"

// This file is the second half of Adopt: it reconciles the table, with its notes
// and entries, and the target's bins and pins.

func (b *Balancer) adoptBins(entries []pipeline.Bin, watches map[pipeline.BinID]*watch) {
	for _, v := range b.placed {
		if first := b.note(v.base); first.vip == v.id && first.is(binExposed) {
			v.exposed = true
		}
		v.missing = int(v.count)
		for bin := v.base; bin < v.end(); bin++ {
			b.adoptNote(v, bin)
		}
		b.note(v.base).set(binExposed, v.exposed)
	}
	for _, e := range entries {
		var v *vip
		if len(b.placed) > 0 {
			v = b.vipFrom(e.ID)
		}
		if v == nil || !v.has(e.ID) {
			b.garbage.push(e)
			continue
		}
		if e.DIP != 0 && !b.serves(v, e.DIP) {
			continue // it is written again, as if it were missing
		}
		n := b.note(e.ID)
		b.setOwner(n, e.DIP)
		n.set(binInstalled, true)
		n.set(binHold, e.Hold)
		n.set(binRelearn, e.Relearn)
		v.missing--
	}
	for _, v := range b.placed {
		for bin := v.base; bin < v.end(); bin++ {
			b.adoptDoubts(v, bin, watches[bin])
		}
	}
}

// adoptNote keeps of a bin's note what is still true.
func (b *Balancer) adoptNote(v *vip, bin pipeline.BinID) {
	n := b.note(bin)
	if n.vip != v.id {
		b.clearBin(bin)
		n.vip = v.id
	}
	// A rewrite that was in flight may have let connections in. Taking it for done
	// is safe either way, since the pins were confirmed before it was sent.
	dip := n.next
	if !b.serves(v, dip) {
		dip = 0
	}
	n.flags, n.dip, n.due = n.flags&binLasting, 0, 0
	b.setOwner(n, dip)
	if n.is(binIncomplete) {
		v.incomplete++
	}
}

// adoptDoubts decides how far a bin's numbers can be trusted. w is its watch from
// before, if this balancer has been connected before.
func (b *Balancer) adoptDoubts(v *vip, bin pipeline.BinID, w *watch) {
	n := b.note(bin)
	v.bin(bin).want = n.dip
	if !v.live() || !n.is(binCounted) {
		// Either the target or the table has started again, and events went with it.
		if v.exposed && (!v.live() || n.dip != 0) {
			b.blind(v, bin)
		}
		n.set(binCounted, false)
		v.uncounted++
		w = nil
	}
	if w == nil {
		n.lastLoss = b.tick + 1 // a missing SYN-ACK may have been known only to the last process
		b.restartWatch(v, bin)
	} else {
		w.audits, w.credits, w.relearning = nil, nil, relearning{}
		b.watches[bin] = w
	}
	if n.is(binHold) {
		b.queueBin(v, bin)
	}
	if n.is(binRelearn) {
		b.starts++
		b.setRelearn(v, bin, true) // the sweep turns it off if it is not needed
	}
	b.ask(bin)
}

// adoptConnections counts the SCT's entries and joins them to the target's pins.
func (b *Balancer) adoptConnections(entries []pipeline.Pin, old map[pipeline.Signature]*pin) {
	var pins []*pin
	for _, e := range sortedBy(entries, func(e pipeline.Pin) pipeline.Signature { return e.Sig }) {
		v := at(b.byID, int(e.Sig.VIP()))
		if v == nil || e.DIP != 0 && !b.serves(v, e.DIP) {
			b.garbage.push(e)
			continue
		}
		p := b.track(&conn{v: v, sig: e.Sig, bin: e.Sig.Bin(v.base, v.count)})
		if was := old[e.Sig]; was != nil {
			p.since = was.since
		}
		b.setRoles(p, role(e.DIP), role(e.DIP))
		pins = append(pins, p)
	}
	for _, v := range b.placed {
		for bin := v.base; bin < v.end(); bin++ {
			b.scanAll(v, bin, b.adoptEntry)
		}
	}
	for _, p := range pins {
		b.adoptPin(p)
	}
}

func (b *Balancer) adoptEntry(c *conn) bool {
	m, dip := c.meta(), c.dip()
	if state := m.state(); state == 0 || state > Closing || !b.serves(c.v, dip) {
		return false
	}
	switch {
	case dip != c.n.dip && !b.hasPin(c.sig):
		if c.v.live() || !m.is(tracked) || b.dips[dip].wasCut {
			return false // its packets go to the bin's server, so it has been cut
		}
		c.slot.SetMeta(uint32(m &^ tracked))
		b.pinIfNeeded(c)
	case m.is(tracked):
		c.slot.SetMeta(uint32(m &^ tracked))
	}
	if m.state() == Closing && m.is(reset) && b.pins[c.sig] == nil {
		b.test(c) // its watch was not yet written, or went with the target
	}
	b.count(c, 1)
	return true
}

func (b *Balancer) hasPin(sig pipeline.Signature) bool {
	p := b.pins[sig]
	return p != nil && p.have.pins()
}

func (b *Balancer) adoptPin(p *pin) {
	c := b.find(p.v, p.bin, p.sig)
	switch {
	case c.slot != nil:
		if p.have.pins() {
			b.reassign(&c, pipeline.DIPID(p.have))
		}
	case p.have == counter:
		b.request(p, absent)
		return
	default:
		if c.slot = b.table.Insert(uint32(p.bin), p.sig.Client(), uint16(p.have), uint32(meta(Active).at(b.tick))); c.slot == nil {
			b.stir(p, meta(Active))
			return
		}
		b.count(&c, 1)
	}
	b.place(&c)
}

// clearUnowned empties the bins below used that no VIP has.
func (b *Balancer) clearUnowned(used pipeline.BinID) {
	bin := pipeline.BinID(0)
	for _, v := range b.placed {
		for ; bin < min(v.base, used); bin++ {
			b.clearBin(bin)
		}
		bin = v.end()
	}
	for ; bin < used; bin++ {
		b.clearBin(bin)
	}
}

func (b *Balancer) clearBin(bin pipeline.BinID) {
	b.scanAll(&vip{}, bin, func(*conn) bool { return false })
	if n := b.note(bin); *n != (note{}) {
		*n = note{}
	}
}
