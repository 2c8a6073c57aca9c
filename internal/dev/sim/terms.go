package sim

import (
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// The promise: from the moment a connection's first SYN is forwarded, each of its
// packets reaches the same server, and under NAT each reply is translated.
//
// excuses are the only reasons for which that may fail, and so are the promise's
// terms. They are judged from the record alone, when a packet goes astray.
var excuses = []kind[func(*world, *conn) bool]{
	{"silent for idle_timeout", (*world).wasIdle},
	{"server cut", (*world).wasCut},
	{"answered after syn_ack_timeout_ms", (*world).answeredLate},
	{"lingered out after both FINs", (*world).lingeredOut},
	{"silent for half_close_timeout", (*world).wasIdleHalfClosed},
	{"silent for close_linger_s after a RST", (*world).wasIdleAfterRST},
	{"no room to watch a RST", (*world).wasUnwatched},
	{"a SYN followed its close", (*world).wasSucceeded},
	{"signature shared uncounted", (*world).sharedUncounted},
	{"target and agent lost their state together", (*world).wasForgotten},
	{"target came back too small", (*world).wasCrowdedOut},
}

// reaction is how long a connected agent may take to act on what it is told, when
// writes are slow and some fail.
const reaction = time.Second

func (w *world) excuse(c *conn) (name string, ok bool) {
	for _, e := range excuses {
		if e.do(w, c) {
			return e.name, true
		}
	}
	return "", false
}

// silence is the longest time without a packet from the client, between two times.
func (w *world) silence(c *conn, from, to time.Duration) (longest time.Duration) {
	to = min(to, w.Now())
	for _, p := range c.wire.packets {
		if p.conn == c && p.at > from && p.at <= to && is(pipeline.SYN, pipeline.Data, pipeline.ClientFIN)(p) {
			longest, from = max(longest, p.at-from), p.at
		}
	}
	return max(longest, to-from)
}

// passed is when a packet of one of the kinds first passed that the switch cannot
// tell from the connection's own: one of its own, or a stray of an earlier
// connection from its port.
func (c *conn) passed(kinds ...pipeline.Kind) time.Duration {
	return first(c.wire.packets, c.began, func(p packet) bool {
		other := c.mode == pipeline.NAT && p.from.IsValid() && p.from != c.server
		return p.conn.client == c.client && !other && is(kinds...)(p)
	})
}

func (c *conn) finished() time.Duration {
	return max(c.passed(pipeline.ClientFIN), c.passed(pipeline.ServerFIN))
}

func (c *conn) wasReset() time.Duration { return c.passed(pipeline.ClientRST, pipeline.ServerRST) }

func (w *world) wasIdle(c *conn) bool { return w.silence(c, c.began, never) >= w.idle }

// With return_path = direct, the client's FIN shortens the timeout.
func (w *world) wasIdleHalfClosed(c *conn) bool {
	fin := c.passed(pipeline.ClientFIN)
	return c.service.row.ReturnPath == config.ReturnDirect && fin != never && w.silence(c, fin, never) >= w.halfClose
}

// A half-open entry is dropped at its timeout. The connection is not protected
// from then until the agent has heard of its SYN-ACK.
func (w *world) answeredLate(c *conn) bool {
	dropped := c.began + w.global.SYNACKTimeout
	answered := first(c.wire.packets, c.began, func(p packet) bool { return p.conn == c && p.kind == pipeline.SYNACK })
	if answered <= dropped || !c.repliesSeen {
		return false
	}
	known := w.afterUptime(first(c.wire.told, answered, is(pipeline.SYNACK)), reaction)
	moved := slices.ContainsFunc(w.tenures(c), func(p period) bool { return p.to >= dropped && p.to <= min(known, w.Now()) })
	return moved || w.firstWrite(dropped, c.unpins) <= min(known, w.Now())
}

func (c *conn) unpins(w write) bool {
	e, ok := w.Entry.(pipeline.Pin)
	return ok && e.Sig == c.sig && w.err == nil && (w.Op == pipeline.Delete || e.DIP == 0)
}

// After both FINs a connection is kept for close_linger_s, and beyond that only
// while it needs its pin and is never silent for so long.
func (w *world) lingeredOut(c *conn) bool {
	closed, linger := c.finished(), w.global.CloseLinger
	if closed+linger > w.Now() {
		return false
	}
	unpinned := slices.ContainsFunc(w.tenures(c), func(p period) bool { return p.to >= closed+linger })
	return unpinned || w.silence(c, closed, never) >= linger
}

// watch is the period in which a connection has to show that a RST was stale.
func (w *world) watch(c *conn) (period, bool) {
	reset, told := c.wasReset(), last(c.wire.told, is(pipeline.ClientRST, pipeline.ServerRST))
	return period{reset, w.afterUptime(told, 2*w.global.CloseLinger)}, told >= reset
}

func (w *world) wasIdleAfterRST(c *conn) bool {
	p, ok := w.watch(c)
	return ok && w.silence(c, p.from, p.to) >= w.global.CloseLinger
}

// The watch takes an MCT entry, of which tests may have a quarter, and gives way to pins.
func (w *world) wasUnwatched(c *conn) bool {
	p, ok := w.watch(c)
	return ok && slices.ContainsFunc(w.rooms, func(r room) bool {
		return r.at >= p.from-reaction && r.at <= p.to && r.size/4 <= r.occupied
	})
}

// A SYN on a closing entry always opens a new connection, and ends the old one's claim.
func (w *world) wasSucceeded(c *conn) bool {
	succeeded := func(from, to time.Duration) bool {
		at := first(c.wire.packets, from, is(pipeline.SYN))
		return at != never && at <= to
	}
	closed := c.finished()
	if c.service.row.ReturnPath == config.ReturnDirect {
		closed = c.passed(pipeline.ClientFIN)
	}
	p, watched := w.watch(c)
	// A SYN that is still held has yet to pass, so it too follows the close.
	held := closed != never && slices.ContainsFunc(c.wire.packets, func(p packet) bool { return p.conn.held > 0 })
	return held || succeeded(closed, never) || watched && succeeded(p.from, p.to)
}

// Two IPv6 connections with one signature are taken for one, and the first to
// close ends both, unless the agent saw their SYNs at least syn_window_s apart,
// and has had the first in its table since.
func (w *world) sharedUncounted(c *conn) bool {
	return slices.ContainsFunc(c.wire.packets, func(p packet) bool {
		twin := p.conn
		if twin.client == c.client || p.at < c.began || !is(pipeline.ClientFIN, pipeline.ServerFIN, pipeline.ClientRST, pipeline.ServerRST)(p) {
			return false
		}
		elder, younger := min(c.began, twin.began), max(c.began, twin.began)
		var seen []time.Duration
		for _, e := range c.wire.told {
			if e.kind == pipeline.SYN && e.at >= elder {
				seen = append(seen, e.at)
			}
		}
		i, _ := slices.BinarySearch(seen, younger)
		apart := i > 0 && i < len(seen) && w.uptime(seen[i-1], younger) > w.global.SYNWindow
		crowded := slices.ContainsFunc(w.rooms, func(r room) bool { return r.sctFull && r.at >= elder })
		lost := w.wasForgotten(twin) || slices.ContainsFunc(w.kills, func(k kill) bool { return k.table && k.at >= elder })
		return !apart || crowded || lost || w.wasCut(twin)
	})
}

// restored is when the connection's VIP was first back in the target after a wipe, or never.
func (w *world) restored(c *conn, wipe time.Duration) time.Duration {
	return w.firstWrite(wipe, func(w write) bool {
		e, ok := w.Entry.(pipeline.VIP)
		return ok && e.Addr == c.vip && w.err == nil
	})
}

// An empty target is restored from the agent's table and checkpoint, and those
// from the target. Nothing restores both.
func (w *world) wasForgotten(c *conn) bool {
	return slices.ContainsFunc(w.wipes, func(wipe time.Duration) bool {
		return wipe >= c.began && slices.ContainsFunc(w.kills, func(k kill) bool {
			together := k.at <= wipe && w.uptime(k.at, wipe) == 0 || k.at > wipe && k.at <= w.restored(c, wipe)
			return together && (k.table || k.lastSave)
		})
	})
}

// A target that comes back with too small an MCT is served without the pins that do not fit.
func (w *world) wasCrowdedOut(c *conn) bool {
	return slices.ContainsFunc(w.wipes, func(wipe time.Duration) bool {
		full := w.firstWrite(wipe, func(w write) bool { return w.err == pipeline.ErrTableFull })
		return wipe >= c.began && full != never && full <= w.restored(c, wipe)
	})
}

// A server's connections are cut while it is down, failed with on_failure = reset,
// forced, or past its drain_timeout. That includes those which a bin still gives
// it before the bin is rewritten.
func (w *world) wasCut(c *conn) bool {
	since := time.Duration(0)
	for _, p := range w.tenures(c) {
		if p.from <= c.began {
			since = p.from
		}
	}
	var s standing
	draining := never
	for i, wish := range w.wishes {
		until := w.Now()
		if i+1 < len(w.wishes) {
			until = w.wishes[i+1].at
		}
		s.update(c, wish.Desired, until >= c.began)
		switch {
		case !s.takes && s.row.Name != "":
			draining = min(draining, wish.at)
		case w.afterUptime(wish.at, reaction) <= until || w.uptime(wish.at, until+reaction) == until+reaction-wish.at:
			draining = never // unless the agent was away, and missed it
		}
		late := !s.takes && s.pool.DrainTimeout > 0 && until-draining >= s.pool.DrainTimeout
		if until >= since && (s.cut || late) {
			return true
		}
	}
	return false
}

// standing is what the operator has last said of a server. A deleted row keeps its fields.
type standing struct {
	row               config.DIP
	pool              config.Pool
	failed            bool
	deleted, replaced bool // its VIP is
	takes, cut        bool
}

// update takes the operator's next word, and whether the connection had begun by then.
func (s *standing) update(c *conn, d core.Desired, alive bool) {
	vip, listed := d.Config.VIPs[c.service.row.Name]
	// A VIP that comes back at another address is a new one, and the old goes on draining.
	s.deleted = !listed || s.deleted && vip.Address != c.vip.Addr()
	s.replaced = s.replaced || alive && s.deleted && listed
	var rows []config.DIP
	if s.deleted {
		vip = config.VIP{}
	} else {
		s.pool = d.Config.Pools[vip.Pool]
		rows = s.pool.DIPs
	}
	i := slices.IndexFunc(rows, func(r config.DIP) bool { return r.Address == c.server.Addr() })
	if i >= 0 {
		s.row, s.failed = rows[i], d.Health[core.Member{Of: vip.Name, Name: rows[i].Name}].Failed
	}
	weights, ignoring := weightsOf(d, vip)
	// The pool in force is not the configured one if ids run out, or its mode is refused.
	ignoring = ignoring && c.w.capacity.DIPs == ampleDIPs && pipelineModes[vip.Mode] == c.mode
	s.takes = weights[c.server.Addr()] > 0 && !s.replaced
	s.cut = s.row.AdminStatus == config.AdminDown ||
		s.failed && !ignoring && s.pool.OnFailure == config.FailureReset ||
		d.ForceDIPs[core.Member{Of: s.pool.Name, Name: s.row.Name}] && (i < 0 || !wanted(s.row)) ||
		d.ForceVIPs[c.service.row.Name]
}
