package core

import (
	"iter"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Installed yields what the target has confirmed that it holds, the pins in no order.
// The Balancer may be used between entries; one that changes meanwhile may be left out.
func (b *Balancer) Installed() iter.Seq[pipeline.Entry] {
	return func(yield func(pipeline.Entry) bool) {
		for _, v := range slices.Clone(b.placed) {
			if !b.yieldVIP(v, yield) {
				return
			}
		}
		for _, p := range b.exempts.installed() {
			if !yield(pipeline.Exempt{Prefix: p}) {
				return
			}
		}
		for sig, p := range b.pins {
			if p.have != absent && !yield(pipeline.Pin{Sig: sig, DIP: pipeline.DIPID(p.have)}) {
				return
			}
		}
	}
}

func (b *Balancer) yieldVIP(v *vip, yield func(pipeline.Entry) bool) bool {
	more := yieldSet(v.entry, yield) && yieldSet(v.back, yield)
	for _, d := range slices.Clone(v.dips) {
		more = more && yieldSet(d.entry, yield) && yieldSet(d.back, yield)
	}
	for bin := v.base; more && bin < v.end(); bin++ {
		if n := b.note(bin); n.is(binInstalled) {
			more = yield(n.entry(bin))
		}
	}
	return more
}

func yieldSet[E comparableEntry](e E, yield func(pipeline.Entry) bool) bool {
	var none E
	return e == none || yield(e)
}

// Holding reports whether the target has been told to hold a bin's SYNs, and not yet to stop.
func (b *Balancer) Holding() bool {
	for _, v := range b.placed {
		for bin := v.base; bin < v.end(); bin++ {
			if b.note(bin).is(binHold) {
				return true
			}
		}
	}
	return false
}
