package sim

import (
	"errors"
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
	live    []*conn          // those that have begun; checkPremise drops the ones that have ended
	wishes  []wish
	outages []period // no agent was connected and running
	kills   []kill

	owners  map[pipeline.BinID]pipeline.DIPID
	givenAt map[pipeline.BinID]time.Duration // when each bin got its server
	// The last times that the agent was configured, had a write refused, found the MCT full,
	// had little room in it or in the SCT, and was behind with its events.
	configuredAt, refusedAt, fullAt, smallMCTAt, smallSCTAt, behindAt time.Duration
}

// wire is the history of one signature.
type wire struct {
	silencedAt time.Duration // when its entry was last removed as silent
	packets    []packet
	told       []packet // events as the agent got them, without their conn
	pinnedAt   time.Duration
}

type packet struct {
	at   time.Duration
	kind pipeline.Kind // Data for any ordinary packet of the client's
	conn *conn
	from netip.AddrPort // which server, for a server's packet
	// superfluous says that its connection's entry did not wait for it: it was a repeat, or the entry was closed or gone.
	superfluous bool
}

type wish struct {
	at time.Duration
	core.Desired
	shares []shares // by service
}

type period struct{ from, to time.Duration }

type kill struct {
	at              time.Duration
	table, lastSave bool // whether these were lost with the agent
}

func newRecord() record {
	return record{
		wires: map[uint64]*wire{}, owners: map[pipeline.BinID]pipeline.DIPID{}, givenAt: map[pipeline.BinID]time.Duration{},
		refusedAt: -never, fullAt: -never, smallMCTAt: -never, smallSCTAt: -never, behindAt: -never,
	}
}

// noteLimits records the shortages that hold just now.
func (w *world) noteLimits() {
	if len(w.wishes) == 0 {
		return
	}
	told := &w.wishes[len(w.wishes)-1].Config.Global
	if told.MCTLimit+w.PinRoom > 0 {
		w.smallMCTAt = w.Now()
	}
	if told.MaxConnections > 0 {
		w.smallSCTAt = w.Now()
	}
	if w.IsBehind() {
		w.behindAt = w.Now()
	}
}

func (r *record) wire(sig pipeline.Signature) *wire {
	if r.wires[sig.Client()] == nil {
		r.wires[sig.Client()] = &wire{}
	}
	return r.wires[sig.Client()]
}

func (w *world) learned(events []pipeline.Event) {
	for _, e := range events {
		wire := w.wire(e.Sig)
		wire.told = append(wire.told, packet{at: w.Now(), kind: e.Kind})
		for _, p := range wire.packets {
			if e == p.conn.syn && p.conn.toldAt == 0 {
				p.conn.toldAt = w.Now()
			}
		}
		if w.trace != nil {
			w.logf("%012x bin %d: learn %s #%d/%d, server %d", e.Sig.Client(), e.Bin, kindNames[e.Kind], e.Source, e.Number, e.DIP)
		}
	}
}

func (w *world) written(u pipeline.Update, err error) {
	defer w.checkWrite(u, err)
	if errors.Is(err, pipeline.ErrLapsed) {
		w.tally["writes after a lapse"]++
	} else if err != nil {
		w.refusedAt = w.Now()
	}
	if errors.Is(err, pipeline.ErrTableFull) {
		w.fullAt = w.Now()
	}
	if w.trace != nil && (err != nil || u.Entry != pipeline.Lease{}) {
		op := [...]string{pipeline.Insert: "insert", pipeline.Modify: "modify", pipeline.Delete: "delete"}[u.Op]
		if e, ok := u.Entry.(pipeline.Bin); ok {
			w.logf("bin %d: %s %+v %v", e.ID, op, e, err)
		} else if e, ok := u.Entry.(pipeline.Pin); ok {
			w.logf("%012x: %s pin to %d %v", e.Sig.Client(), op, e.DIP, err)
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
