package core

import (
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Two cores of a target can number events in one order and queue them in the
// other. A late FIN is in doubt only if it was overtaken by an event with its own
// signature, which may be a later connection's. So while a bin misses events other
// than SYNs, it lists the signatures that come. If they are too many, it gives up.

func (w *watch) listOvertakers(n *note) {
	w.overtakers = w.overtakers[:0]
	n.set(binListing, true)
}

func (b *Balancer) addOvertaker(c *conn) {
	w := b.watches[c.bin]
	if w == nil || len(w.others) == 0 || len(w.overtakers) == maxSpans {
		c.n.set(binListing, false)
		return
	}
	w.overtakers = append(w.overtakers, c.sig)
}

// endsInOrder reports whether a missing event is a FIN or RST that is still in
// order among the events of its own signature.
func (b *Balancer) endsInOrder(c *conn, e *pipeline.Event) bool {
	switch e.Kind {
	case pipeline.ClientFIN, pipeline.ServerFIN, pipeline.ClientRST, pipeline.ServerRST:
		return c.n.is(binListing) && !slices.Contains(b.watches[c.bin].overtakers, c.sig)
	}
	return false
}
