package core

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// moment is how near in time a SYN-ACK has to be to the gap that it settles.
	moment = time.Second
	// synACKRepeats is how long a server goes on repeating a SYN-ACK.
	synACKRepeats = 2 * time.Minute
)

// credit is a connection that was found by its handshake, not by its SYN. It
// explains one missing SYN, so that light loss does not hold a bin up.
type credit struct {
	sig pipeline.Signature
	at  time.Duration
	// exact says that the data plane has named the SYN, by number.
	exact  bool
	number uint32
	spent  bool
}

// grantCredit takes a SYN-ACK for a connection that was unknown. It proves
// nothing where the bin has other reasons for not knowing a connection.
func (b *Balancer) grantCredit(c *conn) {
	if c.n.flags&(binCounted|binBlind) == binCounted && (b.tick-c.n.pruned).duration() > synACKRepeats {
		b.addCredit(c, credit{sig: c.sig, at: b.now})
	}
}

func (b *Balancer) grantExactCredit(c *conn, number uint32) {
	if b.isMissing(c.bin, true, number) {
		b.withdrawCredit(c)
		b.arrived(c, true, number)
	} else if !b.watch(c.bin).spentCredit(c.sig) {
		b.addCredit(c, credit{sig: c.sig, at: b.now, exact: true, number: number})
	}
}

func (b *Balancer) addCredit(c *conn, cr credit) {
	w := b.watch(c.bin)
	b.withdrawCredit(c)
	if len(w.credits) < maxSpans {
		w.credits = append(w.credits, cr)
		c.n.set(binCredited, true)
		b.ask(c.bin) // the lost SYN may be the bin's latest
		b.reminders.push(reminder{c.bin, b.now})
	}
}

// withdrawCredit is for a connection whose SYN has come after all.
func (b *Balancer) withdrawCredit(c *conn) {
	if w := b.watches[c.bin]; w != nil {
		w.credits = slices.DeleteFunc(w.credits, func(cr credit) bool { return cr.sig == c.sig && !cr.spent })
	}
}

func (w *watch) spentCredit(sig pipeline.Signature) bool {
	return slices.ContainsFunc(w.credits, func(cr credit) bool { return cr.sig == sig && cr.spent })
}

func (b *Balancer) spendCredits(v *vip, bin pipeline.BinID, w *watch) {
	for i := range w.credits {
		cr := &w.credits[i]
		switch {
		case cr.spent:
		case cr.exact:
			b.fill(v, bin, w, true, cr.number)
		case b.overdue(cr.at):
			near := slices.IndexFunc(w.syns, func(s span) bool { return s.lost && (s.at-cr.at).Abs() <= moment })
			if near >= 0 {
				cr.spent = true
				b.fill(v, bin, w, true, w.syns[near].from)
			}
		}
	}
	// A spent credit is remembered while its own SYN could still close another gap.
	w.credits = slices.DeleteFunc(w.credits, func(cr credit) bool {
		near := func(s span) bool { return (s.at - cr.at).Abs() <= 2*moment }
		return b.overdue(cr.at+moment) && (!cr.spent || !slices.ContainsFunc(w.syns, near))
	})
	b.note(bin).set(binCredited, len(w.credits) > 0)
}
