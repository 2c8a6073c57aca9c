package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A connection is judged when the harm is done, and not when a packet happens to
// show it: as its entry is removed, as the premise stops holding for it, and as a
// write sends its signature elsewhere. At each of those, only some terms can be the cause.

// protection is how a live connection stands with the promise.
type protection struct {
	// excuse is why it has no entry, if a term allows that. It runs out soon after it has one again.
	excuse      string
	toldAt      time.Duration // when the agent got its SYN's event
	forgottenAt time.Duration // when it first had an excuse
	unknownAt   time.Duration // the last time that it had no entry
	untracked   time.Duration // the last time that only its bin's mark covered it
	// givenAt is when its server got its bin, and wipedAt when the target lost its VIP, or never.
	givenAt, wipedAt time.Duration
	restoredAt       time.Duration
	metEmptyTarget   bool
	lost             bool // it has lost its server, with an excuse
}

// checkPremise follows every step of the core.
func (w *world) checkPremise() {
	w.noteLimits()
	w.live = slices.DeleteFunc(w.live, func(c *conn) bool { return c.over || c.lost })
	for _, c := range w.live {
		if c.wipedAt != never {
			continue
		}
		cover := w.Balancer.Covers(&c.syn)
		if cover == core.Uncovered && c.followsAwaitedSYN() {
			cover = core.SYNAwaited
		}
		if cover == core.SYNAwaited && c.restoredAt != 0 {
			cover = core.Uncovered // its number went with the target
		}
		if cover == core.HasEntry {
			if c.excuse != "" && c.hasOnlyFIN() {
				c.unknownAt = w.Now()
			} else if w.Now() > w.afterUptime(c.unknownAt, reaction) {
				c.excuse = ""
			}
			continue
		}
		if c.unknownAt = w.Now(); cover == core.BinUntracked {
			c.untracked = w.Now()
		}
		if cover == core.Uncovered && c.excuse == "" && !c.plead(uncovered) {
			w.fail(Broken{fmt.Sprintf("%v: it has no entry, its bin is tracked, and its SYN is not awaited", c)})
		}
	}
}

// followsAwaitedSYN reports whether the SYN of another connection with the same signature is
// awaited. The agent may have taken one for the other, and a fence would bring in the second.
func (c *conn) followsAwaitedSYN() bool {
	return slices.ContainsFunc(c.wire.packets, func(p packet) bool {
		return p.kind == pipeline.SYN && p.conn.toldAt == 0 && c.w.Balancer.Covers(&p.conn.syn) == core.SYNAwaited
	})
}

// hasOnlyFIN reports whether a connection that was forgotten has an entry only because of its FIN.
func (c *conn) hasOnlyFIN() bool {
	entry, _ := c.w.Balancer.Lookup(c.w.Now(), c.service.row.Name, c.client)
	return entry.State == core.OnlyFIN
}

// removed follows the removal of an entry.
func (w *world) removed(sig pipeline.Signature, why core.Reason) {
	if w.trace != nil {
		w.logf("%012x: entry removed: %v", sig.Client(), why)
	}
	if w.noteLimits(); why == core.Silent {
		w.wire(sig).silencedAt = w.Now()
	}
	for _, c := range w.live {
		if c.syn.Sig == sig && !c.over && !c.lost {
			c.plead(cause(why))
		}
	}
}

// checkWrite follows a write, which must send no live connection elsewhere.
func (w *world) checkWrite(u pipeline.Update, err error) {
	if err != nil {
		return
	}
	var affects func(*conn) bool
	switch e := u.Entry.(type) {
	case pipeline.Pin:
		affects = func(c *conn) bool { return c.syn.Sig == e.Sig }
		if u.Op != pipeline.Delete && e.DIP != 0 {
			w.wire(e.Sig).pinnedAt = w.Now()
			w.tally["pins"]++
		}
	case pipeline.Bin:
		if w.owners[e.ID] != e.DIP {
			w.owners[e.ID], w.givenAt[e.ID] = e.DIP, w.Now()
		}
		affects = func(c *conn) bool { return c.syn.Bin == e.ID }
	case pipeline.VIP:
		affects = func(c *conn) bool { return c.vip == e.Addr }
	default:
		return
	}
	_, isVIP := u.Entry.(pipeline.VIP)
	_, isPin := u.Entry.(pipeline.Pin)
	for _, c := range w.live {
		if c.over || c.lost || !affects(c) || c.wipedAt != never && !isVIP {
			continue
		}
		if isPin && u.Op == pipeline.Delete && !c.isRouted() {
			// Its entry goes only once this write is confirmed.
			_ = c.plead(silent) || c.plead(closed) || c.plead(unanswered)
		}
		if !c.isRouted() || c.wasForgotten() {
			c.displace(fmt.Sprintf("the write of %+v took its server away", u.Entry))
		}
		if c.wipedAt != never {
			c.wipedAt, c.restoredAt, c.untracked = never, w.Now(), w.Now()
		}
	}
}

// isRouted reports whether the target's tables send a connection to its server, under the same ids.
func (c *conn) isRouted() bool {
	vip, _ := lookup(c.w, pipeline.VIP{Addr: c.vip})
	if vip.ID != c.syn.Sig.VIP() || c.syn.Sig.Bin(vip.BinBase, max(vip.BinCount, 1)) != c.syn.Bin {
		return false
	}
	pin, _ := lookup(c.w, pipeline.Pin{Sig: c.syn.Sig})
	if pin.DIP == 0 {
		bin, _ := lookup(c.w, pipeline.Bin{ID: c.syn.Bin})
		pin.DIP = bin.DIP
	}
	dip, _ := lookup(c.w, pipeline.DIP{ID: pin.DIP})
	return pin.DIP == c.syn.DIP && dip.Addr == c.server
}

// displace takes a connection that has lost its server, and ends the run unless it has an excuse.
func (c *conn) displace(how string) {
	switch {
	case c.lost:
	case c.excuse != "" || c.plead(displaced):
		c.lost = true
		c.w.note("excused: "+c.excuse, c)
	default:
		c.w.fail(Broken{fmt.Sprintf("%v: %s; it began on %v", c, how, c.server)})
	}
}

// targetIsEmpty reports whether a packet is lost because its VIP has yet to be restored.
func (c *conn) targetIsEmpty() bool {
	empty := c.wipedAt != never || c.restoredAt != 0 && c.w.Now() <= c.restoredAt+2*c.w.transit
	if empty && !c.metEmptyTarget {
		c.metEmptyTarget = true
		c.w.note("excused: "+emptyTarget, c)
	}
	return empty
}
