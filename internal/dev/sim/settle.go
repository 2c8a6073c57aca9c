package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

const (
	// These make the long, quiet end of a run cheap.
	calmPoll, idlePoll = 100 * time.Millisecond, 2 * time.Second
	// A suspect may wait for ten mean lifetimes, and a VIP that only the target
	// remembers has the default idle_timeout.
	emptyLimit = 2 * time.Hour
)

// settle ends the faults and the changes. Relearning must end, and the bins come to
// match the weights, under the connections that last. Then those close: the drains
// must end, and in the end nothing may be left.
func (w *world) settle() {
	w.logf("the storm is over")
	w.noteLimits()
	w.storming = false
	w.Link = w.link
	w.Poll = calmPoll
	w.settings.MCTLimit, w.settings.MaxConnections = 0, 0
	w.await(emptyLimit, func() bool { w.reunite(); return !w.Paused() && w.stopping != w.Balancer })
	w.configure()

	// A small queue goes on overflowing, and stalled digests may come for some seconds yet.
	if w.plane.EventQueue == 0 {
		w.expect(w.longestIdle()+relearnSlack, "relearning has not ended", w.checkMoved)
	}
	w.logf("the clients finish")
	w.closing = true
	w.await(emptyLimit, func() bool { return w.running == 0 })
	// An entry with an unfinished handshake is tested only after syn_ack_timeout_ms.
	limit := w.longestIdle() + w.settings.SYNACKTimeout + drainSlack
	if w.plane.FirstRelease {
		limit += w.longestIdle() // without divert, a bin that is still to be relearned is pinned only afterwards
	}
	w.expect(limit, "a drain has not ended", w.checkDrained)
	w.Poll = idlePoll
	w.expect(emptyLimit, "the end is not clean", w.checkEnd)
}

// expect waits for a check to pass. The limit counts from the last loss that the
// core has found, since that of a quiet bin's last events may show only much later.
func (w *world) expect(limit time.Duration, what string, check func([]core.VIPStatus) error) {
	status, end := w.Balancer.Status(w.Now()), w.Now()+limit
	for err := check(status.VIPs); w.err == nil && err != nil; err = check(status.VIPs) {
		if w.Now() >= end {
			w.fail(fmt.Errorf("%s after %v: %w\n%+v", what, limit, err, status.VIPs))
		}
		lost := status.Totals.LostEvents
		w.await(time.Second, func() bool { return true })
		if status = w.Balancer.Status(w.Now()); status.Totals.LostEvents != lost {
			end = w.Now() + limit
		}
	}
}

var pipelineModes = map[config.Mode]pipeline.Mode{config.ModeNAT: pipeline.NAT, config.ModeNextHop: pipeline.NextHop, config.ModeVXLAN: pipeline.VXLAN}

func (w *world) checkEnd(vips []core.VIPStatus) error {
	if w.Entries()+w.Pins() > 0 {
		return fmt.Errorf("the SCT has %d entries, and the MCT %d", w.Entries(), w.Pins())
	}
	s, _ := w.Target.Snapshot()
	d := w.wishes[len(w.wishes)-1].Desired
	bins, servers, returns := 0, 0, 0
	for _, service := range w.services {
		row := service.row
		if service.deleted {
			continue
		}
		v := w.settledVIP(service, vips)
		if v == nil {
			return fmt.Errorf("%s is not in the target, in its shape", row.Name)
		}
		if err := w.compareShares(service, v); err != nil {
			return err
		}
		pool := d.Config.Pools[row.Pool].DIPs
		bins, servers = bins+row.Bins, servers+len(pool)
		if row.Mode == config.ModeNAT {
			returns += len(pool)
		} else if row.ReturnPath == config.ReturnSwitch {
			returns++
		}
	}
	// A server that has never had a next hop may have no entry.
	if len(s.VIPs) != len(d.Config.VIPs) || len(s.Bins) != bins || len(s.DIPs) > servers || len(s.Returns) != returns {
		return fmt.Errorf("the target has entries that the configuration does not explain: %+v", s)
	}
	if slices.ContainsFunc(s.Bins, func(b pipeline.Bin) bool { return b.Hold || b.Relearn }) {
		return errors.New("a bin is still held or relearning")
	}
	if believed := pipeline.Collect(w.Balancer.Installed()); !sameSet(believed.VIPs, s.VIPs) || !sameSet(believed.Bins, s.Bins) ||
		!sameSet(believed.DIPs, s.DIPs) || !sameSet(believed.Returns, s.Returns) || len(believed.Pins) > 0 {
		return fmt.Errorf("the core believes %+v, and the target has %+v", believed, s)
	}
	for _, v := range vips {
		if v.IncompleteBins > 0 || v.Deleted || v.Serving && v.State != core.VIPActive {
			return fmt.Errorf("%s is %s (%s), with %d incomplete bins", v.Config.Name, v.State, v.Reason, v.IncompleteBins)
		}
	}
	return nil
}

func sameSet[E comparable](a, b []E) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(e E) bool { return !slices.Contains(b, e) })
}
