package sim

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const never = time.Duration(math.MaxInt64 / 2)

// record is what the run has seen from outside the core: packets, writes, what
// the agent was told, and faults. Each list is in the order of time.
type record struct {
	conns   []*conn
	wires   map[uint64]*wire // by Signature.Client
	writes  []write
	wishes  []wish
	outages []period // no agent was connected
	kills   []kill
	wipes   []time.Duration
	rooms   []room
}

// wire is the history of one signature.
type wire struct {
	packets []packet
	told    []packet // events as the agent got them, without their conn
}

type packet struct {
	at   time.Duration
	kind pipeline.Kind // Data for any ordinary packet of the client's
	conn *conn
	from netip.AddrPort // which server, for a server's packet
}

type write struct {
	at time.Duration
	pipeline.Update
	err error
}

type wish struct {
	at time.Duration
	core.Desired
}

type period struct{ from, to time.Duration }

type kill struct {
	at              time.Duration
	table, lastSave bool // whether these were lost with the agent
}

// room is a look at the MCT's size and the demand for it.
type room struct {
	at             time.Duration
	size, occupied int
	sctFull        bool
}

func newRecord() record { return record{wires: map[uint64]*wire{}} }

func (r *record) wire(sig pipeline.Signature) *wire {
	if r.wires[sig.Client()] == nil {
		r.wires[sig.Client()] = &wire{}
	}
	return r.wires[sig.Client()]
}

func (w *world) learned(events []pipeline.Event) {
	w.measureRoom()
	for _, e := range events {
		wire := w.wire(e.Sig)
		wire.told = append(wire.told, packet{at: w.Now(), kind: e.Kind})
		if w.trace != nil {
			w.logf("%012x bin %d: learn %s #%d, server %d", e.Sig.Client(), e.Bin, kindNames[e.Kind], e.Number, e.DIP)
		}
	}
}

func (w *world) written(u pipeline.Update, err error) {
	w.writes = append(w.writes, write{w.Now(), u, err})
	if e, ok := u.Entry.(pipeline.Pin); ok && u.Op == pipeline.Insert && e.DIP != 0 && err == nil {
		w.tally["pins"]++
	}
	if w.trace != nil {
		op := [...]string{pipeline.Insert: "insert", pipeline.Modify: "modify", pipeline.Delete: "delete"}[u.Op]
		if e, ok := u.Entry.(pipeline.Bin); ok {
			w.logf("bin %d: %s %+v %v", e.ID, op, e, err)
		} else {
			w.logf("%s %T%+v %v", op, u.Entry, u.Entry, err)
		}
	}
}

// uptime is how long an agent was connected between two times.
func (r *record) uptime(from, to time.Duration) time.Duration {
	up := to - from
	for _, o := range r.outages {
		up -= max(min(o.to, to)-max(o.from, from), 0)
	}
	return up
}

// afterUptime is when an agent will have been connected for d on end since from.
func (r *record) afterUptime(from, d time.Duration) time.Duration {
	for _, o := range r.outages {
		if o.to > from && o.from < from+d {
			from = o.to
		}
	}
	return from + d
}

// first is the earliest time from from on of a packet that matches, or never.
func first(packets []packet, from time.Duration, match func(packet) bool) time.Duration {
	if i := slices.IndexFunc(packets, func(p packet) bool { return p.at >= from && match(p) }); i >= 0 {
		return packets[i].at
	}
	return never
}

// last is the latest time of a packet that matches, or -never.
func last(packets []packet, match func(packet) bool) time.Duration {
	for _, p := range slices.Backward(packets) {
		if match(p) {
			return p.at
		}
	}
	return -never
}

func is(kinds ...pipeline.Kind) func(packet) bool {
	return func(p packet) bool { return slices.Contains(kinds, p.kind) }
}

// firstWrite is the earliest time from from on of a write that matches, or never.
func (r *record) firstWrite(from time.Duration, match func(write) bool) time.Duration {
	if i := slices.IndexFunc(r.writes, func(w write) bool { return w.at >= from && match(w) }); i >= 0 {
		return r.writes[i].at
	}
	return never
}

// tenures returns the periods in which the connection's bin named its server.
func (r *record) tenures(c *conn) (periods []period) {
	owned := false
	for _, w := range r.writes {
		if e, ok := w.Entry.(pipeline.Bin); ok && w.err == nil && e.ID == c.bin && (e.DIP == c.dip) != owned {
			if owned = !owned; owned {
				periods = append(periods, period{w.at, never})
			} else {
				periods[len(periods)-1].to = w.at
			}
		}
	}
	return periods
}
