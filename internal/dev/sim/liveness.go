package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// The other half of the promise: nothing waits without need.

const (
	// changeLimit is how soon a change applies to new connections.
	changeLimit = time.Second
	// closedLimit is how long a VIP with a healthy server may drop SYNs, as while it takes a new shape.
	closedLimit = 2 * time.Second
	// lingerSlack is how long an entry may outlast close_linger_s.
	lingerSlack = 2 * time.Second
	// Relearning and drains take one idle_timeout, and this much more. Part of it is the
	// core's margin, and part the faults and clients that outlast the storm.
	relearnSlack, drainSlack = 9 * time.Second, 7 * time.Second
)

// unhindered reports whether nothing has stood in the agent's way for d. Lost events
// and lost state are no hindrance, where the target can divert.
func (w *world) unhindered(d time.Duration) bool {
	// After a refused write, or a full MCT, the core backs off.
	const backoff = 3 * time.Second
	w.noteLimits()
	since := max(w.configuredAt, w.refusedAt+backoff, w.smallMCTAt+backoff, w.behindAt)
	return since+d <= w.Now() && w.Connected() && w.uptime(w.Now()-d, w.Now()) == d && w.stopping != w.Balancer &&
		w.plane.Capacity.DIPs == ampleDIPs && (!w.plane.FirstRelease || len(w.faults) == 0)
}

// settledVIP returns a service's VIP if it has its configured shape, and no
// deleted forerunner. The others rightly wait for connections to end.
func (w *world) settledVIP(s *service, vips []core.VIPStatus) (found *core.VIPStatus) {
	for i, v := range vips {
		if v.Deleted && s.owns(v.Config.Address) {
			return nil
		}
		if v.Config == s.row && v.ID != 0 {
			found = &vips[i]
		}
	}
	return found
}

func (w *world) sharesOf(s *service) shares { return w.wishes[len(w.wishes)-1].shares[s.index] }

// checkChoice checks that a new connection has reached a server that should take it.
func (w *world) checkChoice(c *conn) {
	s := c.service
	first := packet{conn: c, at: w.Now()}
	if len(c.wire.packets) > 0 {
		first = c.wire.packets[0]
	}
	if first.conn != c || !w.unhindered(changeLimit+w.Now()-first.at) {
		return
	}
	w.tally["choices checked"]++
	row, _ := rowAt(w.wishes[len(w.wishes)-1].Config.Pools[s.row.Pool], c.vip.Port(), c.server)
	if w.sharesOf(s).weights[row.Name] == 0 && c.vip == s.vip() && (s.deleted || w.settledVIP(s, w.Balancer.Status(w.Now()).VIPs) != nil) {
		w.fail(fmt.Errorf("%v: it reached %v, which has taken no new connections for a second", c, c.server))
	}
}

// checkShares checks that each server is sent its share of the new connections.
func (w *world) checkShares() {
	if !w.unhindered(changeLimit) {
		return
	}
	w.tally["changes checked"]++
	vips := w.Balancer.Status(w.Now()).VIPs
	for _, s := range w.services {
		// These two make further changes, at times of their own.
		timed := s.pool.SlowStart > 0 || s.pool.DrainTimeout > 0
		if v := w.settledVIP(s, vips); v != nil && !s.deleted && !timed && !isTakingShape(v) && len(w.sharesOf(s).weights) > 0 {
			if err := w.compareShares(s, v); err != nil {
				w.fail(fmt.Errorf("a second after a change, %w\n%+v", err, v))
			}
		}
	}
}

// isTakingShape reports whether a VIP is being installed. checkServing limits the time for that.
func isTakingShape(v *core.VIPStatus) bool { return !v.Serving && v.State == core.VIPUpdating }

func (w *world) compareShares(s *service, v *core.VIPStatus) error {
	weights, total, given := w.sharesOf(s).weights, 0, 0
	for _, weight := range weights {
		total += weight
	}
	for _, d := range v.DIPs {
		// A share is right if it is less than one bin from the exact one.
		weight := weights[d.Name]
		if off := d.Bins*total - weight*v.Config.Bins; max(off, -off) >= max(total, 1) || weight == 0 && d.Bins > 0 {
			return fmt.Errorf("%s of %s has %d bins, and the weights are %v", d.Name, v.Config.Name, d.Bins, weights)
		}
		given += d.Bins
	}
	if total > 0 && given != v.Config.Bins || v.Serving != (total > 0) {
		return fmt.Errorf("%s has %d bins with a server, serving is %v, and the weights are %v", v.Config.Name, given, v.Serving, weights)
	}
	return nil
}

// checkServing checks in the target that each VIP with a healthy server takes SYNs.
func (w *world) checkServing() {
	for _, s := range w.services {
		if s.deleted || w.Poll == idlePoll || !w.unhindered(0) || len(w.sharesOf(s).weights) == 0 || w.takesSYNs(s) || w.waitsForShape(s) {
			s.closedAt = w.Now()
		}
		if w.Now()-s.closedAt > closedLimit && w.unhindered(closedLimit) {
			w.fail(fmt.Errorf("%s has a healthy server, and has dropped SYNs for %v\n%+v", s.row.Name, closedLimit, w.Balancer.Status(w.Now()).VIPs))
		}
	}
}

func (w *world) takesSYNs(s *service) bool {
	vip, ok := lookup(w, pipeline.VIP{Addr: s.vip()})
	for bin := range pipeline.BinID(vip.BinCount) {
		ok = ok && w.owners[vip.BinBase+bin] != 0
	}
	return ok && !vip.Closed
}

// waitsForShape reports whether a service rightly waits for the connections of an earlier
// shape, or of the deleted VIPs that fill the vip table.
func (w *world) waitsForShape(s *service) bool {
	vips := w.Balancer.Status(w.Now()).VIPs
	return len(vips) >= w.plane.Capacity.VIPs || slices.ContainsFunc(vips, func(v core.VIPStatus) bool {
		forced := s.forced && v.Config.Name == s.row.Name
		return s.owns(v.Config.Address) && (v.Deleted || v.Config != s.row) && !forced
	})
}

// expectRemoval checks that an entry goes on time, after a plain close in a run without faults.
func (w *world) expectRemoval(c *conn) {
	if len(w.faults) > 0 || c.forgottenAt != 0 || c.over || c.answer > w.global.SYNACKTimeout/2 {
		return
	}
	since, limit := w.Now(), w.global.CloseLinger+lingerSlack
	if slices.Contains(w.changes, "timeouts") {
		limit += w.global.CloseLinger
	}
	w.After(limit, func() {
		// A move pins a closed connection for a linger of its own, and a cut hides its FINs.
		cut := w.givenAt[c.syn.Bin] > c.began && c.wire.pinnedAt == 0
		if cut || c.wire.silencedAt > c.began || !c.wasPlain(since) || c.wire.pinnedAt > since || c.service.everDirect || w.Poll == idlePoll {
			return
		}
		if w.tally["closes checked"]++; w.Balancer.Covers(&c.syn) == core.HasEntry {
			entry, _ := w.Balancer.Lookup(w.Now(), c.service.row.Name, c.client)
			w.fail(fmt.Errorf("%v: it still has an entry, %v after its close: %+v", c, limit, entry))
		}
	})
}

// wasPlain reports whether a signature has had one handshake and no RST, and nothing since a time.
func (c *conn) wasPlain(since time.Duration) bool {
	told := map[pipeline.Kind]int{}
	for _, e := range c.wire.told {
		if told[e.kind]++; e.kind == pipeline.SYNACK && told[pipeline.Data]+told[pipeline.Handshake] > 0 && c.w.plane.Sources > 1 {
			return false // it looks like a second handshake
		}
	}
	return told[pipeline.SYN] == 1 && told[pipeline.SYNACK] == 1 && !slices.ContainsFunc(c.wire.packets, func(p packet) bool {
		return p.conn != c || p.at > since || is(pipeline.ClientRST, pipeline.ServerRST)(p)
	})
}

func (w *world) longestIdle() time.Duration {
	if slices.Contains(w.changes, "timeouts") {
		return 2 * w.idle
	}
	return w.idle
}

// checkMoved checks that every bin is tracked, and has its server.
func (w *world) checkMoved(vips []core.VIPStatus) error {
	for _, s := range w.services {
		// Live connections may keep the ids that a small dip table needs for new servers.
		v := w.settledVIP(s, vips)
		if v == nil || s.deleted || w.plane.Capacity.DIPs != ampleDIPs || len(w.sharesOf(s).weights) == 0 {
			continue
		}
		if v.IncompleteBins+v.Update.BinsDiverted > 0 {
			return fmt.Errorf("%s has %d incomplete bins, and %d diverted", v.Config.Name, v.IncompleteBins, v.Update.BinsDiverted)
		}
		if err := w.compareShares(s, v); err != nil {
			return err
		}
	}
	return nil
}

// checkDrained checks that no server drains, but those of a VIP that only the target remembers.
func (w *world) checkDrained(vips []core.VIPStatus) error {
	for _, v := range vips {
		for _, d := range v.DIPs {
			if d.State == core.DIPDraining && v.Config.Pool != "" {
				return fmt.Errorf("%s of %s: %s", d.Name, v.Config.Name, d.Reason)
			}
		}
	}
	return nil
}
