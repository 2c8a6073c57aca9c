package sim

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

const (
	// calmPoll makes the long, quiet end of a run cheap.
	calmPoll = 100 * time.Millisecond
	// A suspect may wait for ten mean lifetimes, and a VIP that only the target
	// remembers has the default idle_timeout.
	emptyLimit = 2 * time.Hour
)

// settle ends the faults and the changes. The bins must come to match the weights
// under the connections that last; then those close, and nothing may be left.
func (w *world) settle() {
	w.logf("the storm is over")
	w.storming = false
	w.Link = w.link
	w.Poll = calmPoll
	w.global.MCTLimit, w.global.MaxConnections = 0, 0
	w.reunite()
	w.configure()

	// Live connections may keep the ids that a small dip table needs for new servers.
	if w.capacity.DIPs == ampleDIPs {
		w.expect(3*w.idle+30*time.Second, "the bins do not match the weights", w.checkShares)
	}
	w.logf("the clients finish")
	w.closing = true
	w.await(emptyLimit, func() bool { return w.running == 0 })
	w.expect(emptyLimit, "the end is not clean", w.checkEnd)
}

// expect waits for a check of the target's tables to pass.
func (w *world) expect(limit time.Duration, what string, check func(pipeline.Snapshot) error) {
	var err error
	passes := func() bool {
		var s pipeline.Snapshot
		if s, err = w.Target.Snapshot(); err == nil {
			err = check(s)
		}
		return err == nil
	}
	for end := w.Now() + limit; w.err == nil && !passes(); w.await(5*time.Second, func() bool { return false }) {
		if w.Now() >= end {
			w.fail(fmt.Errorf("%s after %v: %w\n%+v", what, limit, err, w.Balancer.Status(w.Now()).VIPs))
		}
	}
}

// checkShares looks at the VIPs that have their configured shape, a server, and no
// deleted forerunner. The others rightly wait for connections to end.
func (w *world) checkShares(s pipeline.Snapshot) error {
	d := w.wishes[len(w.wishes)-1].Desired
	vips := w.Balancer.Status(w.Now()).VIPs
	for _, service := range w.services {
		row := service.row
		weights, _ := weightsOf(d, row)
		succeeding := slices.ContainsFunc(vips, func(v core.VIPStatus) bool { return v.Deleted && service.owns(v.Config.Address) })
		if entry, ok := installed(s, row); ok && len(weights) > 0 && !succeeding && !service.deleted {
			if err := compareShares(s, entry, weights); err != nil {
				return fmt.Errorf("%s: %w", row.Name, err)
			}
		}
	}
	return nil
}

var pipelineModes = map[config.Mode]pipeline.Mode{config.ModeNAT: pipeline.NAT, config.ModeNextHop: pipeline.NextHop, config.ModeVXLAN: pipeline.VXLAN}

// installed returns the VIP's entry, if the target has it in that shape.
func installed(s pipeline.Snapshot, row config.VIP) (pipeline.VIP, bool) {
	for _, e := range s.VIPs {
		if e.Addr == netip.AddrPortFrom(row.Address, row.Port) && int(e.BinCount) == row.Bins {
			return e, !slices.ContainsFunc(s.DIPs, func(d pipeline.DIP) bool { return d.VIP == e.ID && d.Mode != pipelineModes[row.Mode] })
		}
	}
	return pipeline.VIP{}, false
}

func compareShares(s pipeline.Snapshot, vip pipeline.VIP, weights map[netip.Addr]int) error {
	if vip.Closed != (len(weights) == 0) {
		return fmt.Errorf("closed is %v, with %d servers", vip.Closed, len(weights))
	}
	total := 0
	for _, weight := range weights {
		total += weight
	}
	shares, given := map[netip.Addr]int{}, 0
	for _, d := range s.DIPs {
		for _, b := range s.Bins {
			if b.DIP == d.ID && d.VIP == vip.ID {
				shares[d.Addr.Addr()]++
				given++
			}
		}
	}
	if total > 0 && given != int(vip.BinCount) {
		return fmt.Errorf("%d of %d bins have a server", given, vip.BinCount)
	}
	for _, addr := range slices.Concat(slices.Collect(maps.Keys(shares)), slices.Collect(maps.Keys(weights))) {
		// A share is right if it is less than one bin from the exact one.
		if off := shares[addr]*total - weights[addr]*int(vip.BinCount); max(off, -off) >= total {
			return fmt.Errorf("the shares are %v, and the weights %v", shares, weights)
		}
	}
	return nil
}

func (w *world) checkEnd(s pipeline.Snapshot) error {
	if entries := w.Entries(); entries+len(s.Pins) > 0 {
		return fmt.Errorf("the SCT has %d entries, and the MCT %d", entries, len(s.Pins))
	}
	d := w.wishes[len(w.wishes)-1].Desired
	bins, servers, returns := 0, 0, 0
	for _, row := range d.Config.VIPs {
		entry, ok := installed(s, row)
		if !ok {
			return fmt.Errorf("%s is not in the target, in its shape", row.Name)
		}
		weights, _ := weightsOf(d, row)
		if err := compareShares(s, entry, weights); err != nil {
			return fmt.Errorf("%s: %w", row.Name, err)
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
	for _, v := range w.Balancer.Status(w.Now()).VIPs {
		if v.IncompleteBins > 0 || v.Deleted || v.Serving && v.State != core.VIPActive {
			return fmt.Errorf("%s is %s (%s), with %d incomplete bins", v.Config.Name, v.State, v.Reason, v.IncompleteBins)
		}
	}
	return nil
}

func sameSet[E comparable](a, b []E) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(e E) bool { return !slices.Contains(b, e) })
}
