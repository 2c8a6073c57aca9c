package core

import (
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/core/tracker"
)

// maxExamined bounds the connections that one Status looks at. To find those without
// a pin it has to look at bins too, of which so many cost as much as one connection.
const maxExamined, binsPerConnection = 8192, 16

// drainReport tells why drains are not over, and how long they have left.
type drainReport struct {
	*Balancer
	budget int
}

// leftovers sums up the connections that a drain waits for.
type leftovers struct {
	closed, idle int
	left         time.Duration // until the last is given up, if all stay silent
}

func (r *drainReport) explain(s *service, d *planner.Server, load serverLoad) (why string, left time.Duration) {
	records := r.pins.With(pins.Action(d.ID))
	total, l := len(records)+load.unpinned, leftovers{left: s.policy.Idle}
	cost := total + min(load.unpinned, 1)*int(s.count)/binsPerConnection
	examined := cost <= r.budget
	if examined {
		r.budget -= cost
		l = r.examine(s, d, records, load)
	}
	switch open := total - l.closed; {
	case total == 0:
	case !examined:
		why = fmt.Sprintf("%s left, open or lingering, given up within %s if silent", count(total, "connection", "connections"), roughly(l.left))
	case open == 0:
		why = fmt.Sprintf("%s for %s more", count(total, "closed connection lingers", "closed connections linger"), roughly(l.left))
	case open == l.idle:
		why = fmt.Sprintf("%s left, given up in %s", count(open, "idle connection", "idle connections"), roughly(l.left))
	default:
		why = fmt.Sprintf("%s left, given up in %s if silent", count(open, "open connection", "open connections"), roughly(l.left))
	}
	if load.untracked > 0 {
		why = joinReasons(why, fmt.Sprintf("%s carry more until %s", count(load.untracked, "incomplete bin may", "incomplete bins may"), r.relearned(load.relearnLeft)))
	}
	if s.waiting.crowded > 0 && d.Bins > 0 {
		why = joinReasons(why, "its bins wait for room in the MCT")
	}
	left = max(l.left, load.relearnLeft)
	if cutIn, limited := r.plan.CutIn(d); limited && cutIn < left {
		why, left = joinReasons(why, "drain_timeout ends the drain in "+roughly(cutIn)), cutIn
	}
	return why, left
}

func (r *drainReport) examine(s *service, d *planner.Server, records []*pins.Record, load serverLoad) (l leftovers) {
	add := func(c *conn) {
		e := c.entry()
		allowed, quiet := e.AllowedSilence(&s.policy), r.now-e.Age(r.tick).Duration()
		silent := r.now - quiet
		if record := r.record(c); record != nil {
			quiet, silent = record.Quiet, record.Silence()
		} else if e.IsOpen() {
			quiet, silent = r.now, 0 // its test has yet to begin
		}
		l.left = max(l.left, quiet+allowed-r.now)
		if e.State() == tracker.Closing {
			l.closed++
		} else if silent >= allowed/readingsPerTimeout {
			l.idle++
		}
	}
	for _, record := range records {
		c := r.find(record.Sig, record.Bin)
		add(&c)
	}
	for bin := s.base; bin < s.vip.End() && load.unpinned > 0; bin++ {
		if r.bin(bin).Owner == d.ID && r.unpinned(bin) > 0 {
			r.scanAll(s, bin, func(c *conn) bool {
				if record := r.record(c); record == nil || !record.Have.Steers() {
					add(c)
				}
				return true
			})
		}
	}
	return l
}
