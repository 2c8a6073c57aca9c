package core

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// maxPunts caps the SYNs that are held. Clients send the rest again.
	maxPunts = 16384
	// puntLimit is the age at which a held SYN is dropped, having been repeated by then.
	puntLimit = 3 * time.Second
)

// punt is a SYN that waits for its bin's hold to lift, or for word on its pin.
type punt struct {
	pipeline.Punt
	at time.Duration

	// For a SYN on the pin of an open entry: the job that reads the bin's counts,
	// and what it found. Among the events below them may be the entry's last FINs.
	job    uint64
	read   bool
	counts pipeline.BinCount
}

// Punt takes a SYN that the target has sent up. A later job releases it.
func (b *Balancer) Punt(now time.Duration, p pipeline.Punt) {
	b.advance(now)
	if len(b.punts) == maxPunts {
		b.totals.DroppedSYNs++
		return
	}
	b.totals.HeldSYNs++
	if v := b.vipOf(p.Sig, p.Bin); v != nil && v.left > 0 {
		v.update.HeldSYNs++
	}
	b.punts = append(b.punts, punt{Punt: p, at: b.now})
}

func (b *Balancer) decidePunts() {
	kept := b.punts[:0]
	for i := range b.punts {
		p := &b.punts[i]
		switch held := b.now - p.at; {
		case held > puntLimit:
			b.totals.DroppedSYNs++
		case b.mayRelease(p):
			b.totals.HoldTimes[min(int(held/time.Millisecond), len(b.totals.HoldTimes)-1)]++
			b.job.Release = append(b.job.Release, p.Punt)
		default:
			kept = append(kept, *p)
		}
	}
	clear(b.punts[len(kept):])
	b.punts = kept
}

func (b *Balancer) mayRelease(h *punt) bool {
	v := b.vipOf(h.Sig, h.Bin)
	if v == nil {
		return true
	}
	if b.note(h.Bin).is(binHold) {
		return false
	}
	p := b.pins[h.Sig]
	if p == nil || !p.want.pins() && !p.have.pins() || b.without(PinTrap) {
		return true
	}
	b.pinMetAt = b.now
	c := b.find(v, h.Bin, h.Sig)
	if c.slot != nil && c.meta().state() == Closing {
		b.remove(&c) // the port is reused, and the new connection is for the bin's server
	}
	if !p.want.pins() {
		b.writePin(p)
		return false
	}

	switch {
	case h.job == 0:
		h.job = b.serial
		b.readCount(h.Bin)
		return false
	case !h.read:
		return false
	case b.sawOthers(h.Bin, h.counts.Others):
	case b.now-h.at < lossWindow:
		return false
	default:
		p.overtaken, p.overtaker = true, h.counts.SYNs
	}
	// It follows the pin. The entry is opened now, not when the SYN's event comes,
	// so that the pin cannot go in between.
	b.sawSYN(&c, pipeline.DIPID(p.want))
	return true
}

// puntsCounted gives the waiting SYNs their bins' counts.
func (b *Balancer) puntsCounted(counts []pipeline.BinCount) {
	for i := range b.punts {
		if h := &b.punts[i]; h.job == b.serial {
			h.read, h.counts = true, counts[b.countIndex[h.Bin]]
		}
	}
}

// catchUp takes the event of a SYN on an entry that has a record.
func (p *pin) catchUp(e *pipeline.Event) {
	if distance(p.overtaker, e.Number, pipeline.NumberBits) >= 0 {
		p.overtaken = false
	}
}
