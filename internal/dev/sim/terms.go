package sim

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// The promise: from the moment a connection's first SYN is forwarded, each of its
// packets reaches the same server, and under NAT each reply is translated.

// cause is what has just happened to a connection: a core.Reason for removing its entry, or one of these.
type cause core.Reason

const (
	uncovered = cause(core.NumReasons) + iota // the premise has stopped holding, and no removal is to blame
	displaced                                 // it has lost its server, with no earlier excuse

	closed, unanswered, silent, unwatched = cause(core.Closed), cause(core.Unanswered), cause(core.Silent), cause(core.Unwatched)
)

// term is a limit of the promise.
type term struct {
	name string
	// causes are what it may excuse, and holds is judged from the record alone.
	causes []cause
	holds  func(*conn) bool
	// share is the most of all connections that it may excuse, in a thousand.
	share float64
}

// emptyTarget is the one term that excuses packets and not connections.
const emptyTarget = "sent while the target was empty"

// terms are the only reasons for which the promise may fail.
var terms = []term{
	{"silent for idle_timeout", []cause{silent}, func(c *conn) bool { return c.wasSilent(c.began, c.w.idle) }, 14},
	{"missed, and silent for relearn_timeout", []cause{uncovered, closed}, (*conn).wasSilentWhileRelearned, 1},
	{"silent for half_close_timeout", []cause{silent}, (*conn).wasSilentHalfClosed, 0.5},
	{"lingered out after both FINs", []cause{closed, uncovered}, (*conn).lingeredOut, 2},
	{"silent for close_linger_s after a RST", []cause{closed}, (*conn).wasSilentAfterRST, 3},
	{"no room to test it after a RST or FIN", []cause{unwatched}, (*conn).hadNoRoom, 0.6},
	{"answered after syn_ack_timeout_ms", []cause{unanswered}, (*conn).answeredLate, 2},
	{"a SYN followed its close", []cause{closed, unanswered, displaced}, (*conn).wasSucceeded, 1.5},
	{"missed, and its SYN came again", []cause{displaced}, (*conn).wasDiverted, 1},
	{"signature shared uncounted", []cause{closed, unanswered, silent, unwatched, displaced}, (*conn).sharedUncounted, 2},
	{"server cut", []cause{displaced, uncovered}, (*conn).wasCut, 160},
	{"target and agent lost their state together", []cause{displaced}, (*conn).wasForgotten, 3},
	{"target restarted, and a table was full", []cause{displaced}, (*conn).wasCrowdedOut, 1},
	{emptyTarget, nil, nil, 14},
}

// reaction is how long a connected agent may take to act on what it knows, when writes are slow.
const reaction = time.Second

// plead looks for the term that allows what has just happened.
func (c *conn) plead(what cause) bool {
	for _, t := range terms {
		if slices.Contains(t.causes, what) && t.holds(c) {
			c.excuse, c.unknownAt = t.name, c.w.Now()
			c.forgottenAt = cmp.Or(c.forgottenAt, c.w.Now())
			c.w.logf("%v: unprotected: %s", c, t.name)
			return true
		}
	}
	return false
}

// recently reports whether the agent can still be acting on something that ended at t.
func (w *world) recently(t time.Duration) bool {
	return w.Now() <= w.afterUptime(max(t, w.refusedAt, w.behindAt), 3*reaction)
}

// wasSilent reports whether the client has just been silent for d, since from.
func (c *conn) wasSilent(from, d time.Duration) bool {
	if from == never {
		return false
	}
	for _, p := range c.wire.packets {
		if p.conn == c && p.at > from && is(pipeline.SYN, pipeline.Data, pipeline.ClientFIN)(p) {
			if p.at-from >= d && c.w.recently(p.at) {
				return true
			}
			from = p.at
		}
	}
	return c.w.Now()-from >= d
}

// passed is when a packet of one of the kinds first passed that cannot be told from the
// connection's own. That is one of its own, or one that an earlier connection from its
// port sent after its SYN, or that was superfluous and reached the agent after its SYN.
func (c *conn) passed(kinds ...pipeline.Kind) time.Duration {
	alike := func(p packet) bool {
		otherServer := p.conn.server != c.server && (c.mode == pipeline.NAT || !p.from.IsValid())
		return (p.conn.client == c.client || p.superfluous) && is(kinds...)(p) && (!otherServer || p.conn.lost)
	}
	at := first(c.wire.packets, c.began, alike)
	if first(c.wire.packets, 0, func(p packet) bool { return p.superfluous && alike(p) }) < c.began {
		from := c.began
		if c.w.plane.Sources > 1 {
			from -= time.Second / 2 // just before the SYN is the same, between sources
		}
		at = min(at, max(first(c.wire.told, from, is(kinds...)), c.began))
	}
	return at
}

func (c *conn) finished() time.Duration {
	return max(c.passed(pipeline.ClientFIN), c.passed(pipeline.ServerFIN))
}

func (c *conn) wasReset() time.Duration { return c.passed(pipeline.ClientRST, pipeline.ServerRST) }

// halfClosed is when the client's FIN passed, where that stands for the close.
func (c *conn) halfClosed() time.Duration {
	if !c.service.everDirect {
		return never
	}
	if c.forgottenAt != 0 {
		return min(c.passed(pipeline.ClientFIN), c.forgottenAt) // if it is heard again, it is taken for a download
	}
	return c.passed(pipeline.ClientFIN)
}

func (c *conn) wasSilentWhileRelearned() bool {
	followedOldPin := c.toldAt == 0 && c.wire.pinnedAt != 0 && c.wire.pinnedAt < c.began
	return (followedOldPin || c.untracked != 0 && c.w.recently(c.untracked)) && c.wasSilent(c.began, c.w.relearn)
}

func (c *conn) wasSilentHalfClosed() bool { return c.wasSilent(c.halfClosed(), c.w.halfClose) }
func (c *conn) wasSilentAfterRST() bool   { return c.wasSilent(c.wasReset(), c.w.global.CloseLinger) }

// After both FINs a connection is kept for close_linger_s, and beyond that only
// while it needs its pin and is never silent for so long.
func (c *conn) lingeredOut() bool {
	closed, linger := c.finished(), c.w.global.CloseLinger
	return closed+linger <= c.w.Now() && (c.w.owners[c.syn.Bin] == c.syn.DIP || c.wasSilent(closed, linger))
}

// A test takes an MCT entry, of which tests may have a quarter.
func (c *conn) hadNoRoom() bool {
	return min(c.wasReset(), c.halfClosed()) != never && (c.w.smallMCTAt >= c.w.Now()-reaction || c.w.Now() <= c.w.afterUptime(c.w.fullAt, 2*reaction))
}

// A half-open entry is dropped at its timeout.
func (c *conn) answeredLate() bool {
	answered := first(c.wire.packets, c.began, func(p packet) bool { return p.conn == c && p.kind == pipeline.SYNACK })
	return answered > c.began+c.w.global.SYNACKTimeout && c.repliesSeen && c.w.recently(answered)
}

// A SYN on a closed entry always opens a new connection, and ends the old one's claim.
// For the agent a SYN comes when it is released, or when its event does.
func (c *conn) wasSucceeded() bool {
	closed := min(c.finished(), c.halfClosed(), c.wasReset())
	if c.service.everDirect {
		// With no reply to go by, an earlier connection's FIN that its SYN overtook counts as well.
		overtaken := first(c.wire.told, c.began, is(pipeline.ClientFIN))
		closed = min(closed, overtaken+c.w.global.SYNWindow-reaction)
	}
	held := slices.ContainsFunc(c.wire.packets, func(p packet) bool { return p.conn.held > 0 })
	return closed != never && (held || last(c.wire.packets, is(pipeline.SYN)) > closed || last(c.wire.told, is(pipeline.SYN)) > closed)
}

// A SYN on a diverted bin is taken for a new connection's if its signature is unknown,
// or known only as that of an earlier connection.
func (c *conn) wasDiverted() bool {
	pin, _ := lookup(c.w, pipeline.Pin{Sig: c.syn.Sig})
	held := slices.ContainsFunc(c.wire.packets, func(p packet) bool { return p.conn.held > 0 })
	missedReuse := c.wire.packets[0].conn != c && (c.toldAt == 0 || c.w.uptime(c.began, c.began+reaction) < reaction)
	return held && pin.DIP != 0 && (missedReuse || (c.toldAt == 0 || c.untracked != 0) && c.w.recently(c.unknownAt))
}

const defaultSYNWindow = 5 * time.Second

// Two IPv6 connections with one signature are taken for one, and the first to
// close ends both, unless the agent saw their SYNs at least syn_window_s apart,
// and has had the first in its table since.
func (c *conn) sharedUncounted() bool {
	w := c.w
	return slices.ContainsFunc(c.wire.packets, func(p packet) bool {
		twin := p.conn
		if twin.client == c.client || p.at < c.began || !is(pipeline.ClientFIN, pipeline.ServerFIN, pipeline.ClientRST, pipeline.ServerRST)(p) {
			return false
		}
		elder, younger := c, twin
		if twin.began < c.began {
			elder, younger = twin, c
		}
		lastSYN := last(c.wire.told, func(p packet) bool { return p.kind == pipeline.SYN && p.at < younger.began })
		window := w.global.SYNWindow
		if slices.ContainsFunc(w.kills, func(k kill) bool { return k.lastSave && k.at > lastSYN }) {
			window = defaultSYNWindow // until the agent has read its configuration
		}
		apart := lastSYN >= elder.began && w.uptime(lastSYN, younger.began) > window
		return !apart || twin.lost || younger.toldAt == 0 || elder.unknownAt > lastSYN || younger.unknownAt > younger.toldAt
	})
}

// An empty target is restored from the agent's table and checkpoint, and those
// from the target. Nothing restores both. Nor is it known whether a pin was written, if
// the agent was killed before the answer.
func (c *conn) wasForgotten() bool {
	return c.wipedAt != never && slices.ContainsFunc(c.w.kills, func(k kill) bool {
		unconfirmed := c.wire.pinnedAt != 0 && c.wire.pinnedAt <= k.at && k.at < c.wire.pinnedAt+reaction && k.at < c.began
		return (k.table || k.lastSave || unconfirmed) && (k.at > c.wipedAt || c.w.uptime(k.at, c.wipedAt) == 0)
	})
}

// A target that comes back with too small an MCT is served without the pins that do
// not fit. Nor can a pin be restored whose entry did not fit in the SCT.
func (c *conn) wasCrowdedOut() bool {
	return c.wipedAt != never && (c.w.fullAt >= c.wipedAt || c.w.smallSCTAt >= c.wire.packets[0].at && c.wire.pinnedAt != 0)
}

// A server's connections are cut while it is down, failed with on_failure = reset,
// forced, or past its drain_timeout. That includes those which a bin still gives
// it before the bin is rewritten.
func (c *conn) wasCut() bool {
	w := c.w
	var s standing
	draining := never
	for i, wish := range w.wishes {
		until := w.Now()
		if i+1 < len(w.wishes) {
			until = w.wishes[i+1].at
		}
		s.update(c, wish, until >= c.began)
		switch {
		case !s.takes && s.row.Name != "":
			draining = min(draining, wish.at)
		case until < wish.at+reaction/10: // too brief to have been acted on
		case w.afterUptime(wish.at, reaction) <= until || w.uptime(wish.at, until+reaction) == until+reaction-wish.at:
			draining = never // unless the agent was away, and missed it
		}
		late := !s.takes && s.pool.DrainTimeout > 0 && until-draining >= s.pool.DrainTimeout
		if until >= c.givenAt && (s.cut || late) && w.recently(until) {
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
func (s *standing) update(c *conn, d wish, alive bool) {
	vip, listed := d.Config.VIPs[c.service.row.Name]
	// A VIP that comes back at another address is a new one, and the old goes on draining.
	s.deleted = !listed || s.deleted && netip.AddrPortFrom(vip.Address, vip.Port) != c.vip
	s.replaced = s.replaced || alive && s.deleted && listed
	var row config.DIP
	if !s.deleted {
		s.pool = d.Config.Pools[vip.Pool]
		row, listed = rowAt(s.pool, c.vip.Port(), c.server)
	}
	if listed = listed && !s.deleted; listed {
		s.row, s.failed = row, d.Health[core.Member{Of: vip.Name, Name: row.Name}].Failed
	}
	s.failed = s.failed && s.pool.HealthCheck != config.HealthNone
	shares := d.shares[c.service.index]
	// The pool in force is not the configured one if ids run out, or its mode is refused.
	failOpen := shares.failOpen && !s.deleted && c.w.plane.Capacity.DIPs == ampleDIPs && pipelineModes[vip.Mode] == c.mode
	s.takes = listed && shares.weights[row.Name] > 0 && !s.replaced
	s.cut = s.row.AdminStatus == config.AdminDown ||
		s.failed && !failOpen && s.pool.OnFailure == config.FailureReset ||
		d.ForceDIPs[core.Member{Of: s.pool.Name, Name: s.row.Name}] && (!listed || !wanted(s.row)) ||
		d.ForceVIPs[c.service.row.Name]
}
