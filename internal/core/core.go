package core

import (
	"cmp"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/eventlog"
	"github.com/prism-lb/prism/internal/core/listener"
	"github.com/prism-lb/prism/internal/core/mover"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	// epoch is where a new table's clock starts, so that zero is long ago.
	epoch = time.Hour
	// pollInterval is how often whatever waits for something is looked at again.
	pollInterval = 100 * time.Millisecond
)

// The words of the table's header.
const (
	headerClock = iota // the clock's last reading
	headerBins         // one past the highest bin ever used
)

// Balancer is the core's whole state. It is not safe for concurrent use.
//
// Nothing it does depends on the order of a map, so a simulation replays exactly.
type Balancer struct {
	options Options
	clock
	entries

	plan   *planner.Planner
	log    *eventlog.Log
	pins   *pins.Table
	listen listener.Listener
	mover  *mover.Mover

	timers, savedTimers timers
	updateLimit         time.Duration
	features            pipeline.Features

	connected, behind, stopping bool
	newTimeouts                 bool // every record is to be judged again

	sweep  sweeper
	held   []heldSYN
	moves  moves
	lease  lease
	pollAt time.Duration
	jobs
	totals Totals
}

// clock is the table's own time. It stands still while no agent runs and ignores
// the wall clock, so neither a restart nor a step of NTP expires a connection.
type clock struct {
	now     time.Duration
	tick    tick.Tick
	offset  time.Duration // from the caller's time to ours
	started bool
}

// New returns a balancer that goes on from what the table and the checkpoint
// hold. Either may be empty or out of date, and saved may be nil.
func New(table *sct.Table, saved *Checkpoint, o Options) *Balancer {
	if saved == nil {
		saved = &Checkpoint{}
	}
	b := &Balancer{options: o, pins: pins.New(0)}
	b.table, b.maxEntries, b.quantum = table, o.MaxConnections, minQuantum
	b.now = max(epoch, time.Duration(table.Header()[headerClock]), saved.Clock)
	b.timers = cmp.Or(saved.Timers, timers{SYNACK: 3 * time.Second, SYNWindow: 5 * time.Second, Linger: 5 * time.Second})
	b.savedTimers = b.timers
	b.plan = planner.New(plannerHost{b}, &saved.Saved, o.Seed)
	b.mover = mover.New(moverHost{b}, false)
	b.sweep.visit = b.sweepPart
	return b
}

func (b *Balancer) without(s Safeguard) bool { return b.options.Without&s != 0 }

func (b *Balancer) advance(now time.Duration) {
	if !b.started {
		b.started, b.offset = true, b.now-now
	}
	b.now = max(b.now, now+b.offset)
	b.tick = tick.Down(b.now)
	b.table.Header()[headerClock] = uint64(b.now)
	b.plan.Advance(b.now)
}

func (b *Balancer) bin(id pipeline.BinID) *binstate.Bin { return binstate.In(b.table, id) }

// Configure replaces what is wanted, and with it any update under way. Until the
// first call, the target's tables are left as they are.
func (b *Balancer) Configure(now time.Duration, d Desired) {
	b.advance(now)
	g := d.Config.Global
	if b.without(Linger) {
		g.CloseLinger = 0
	}
	b.timers = timers{g.SYNACKTimeout, g.SYNWindow, g.CloseLinger}
	b.updateLimit, b.pins.Limit = g.UpdateLimit, g.MCTLimit
	b.maxEntries = cmp.Or(g.MaxConnections, b.options.MaxConnections)
	b.plan.Configure(d)
	for _, v := range b.plan.Placed() {
		b.setPolicy(b.services[v.ID]) // the timers may have changed
	}
}

// Behind says whether events are queued for Learn. Time spent behind does not count
// against a missing event, which may be among them.
func (b *Balancer) Behind(now time.Duration, behind bool) {
	if b.advance(now); b.connected {
		b.behind = behind
		b.log.Behind(b.now, behind)
	}
}

// Step runs the timers that are due and returns the next job, or nil if there
// is nothing to do or a job is in flight.
func (b *Balancer) Step(now time.Duration) *Job {
	b.advance(now)
	if !b.connected {
		return nil
	}
	b.log.Expire(b.now)
	b.sweepSome()
	b.listen.Step(b.now, b.behind, b.totals.Events, b.listeningChanged)
	if b.now >= b.pollAt {
		b.pollAt = b.now + pollInterval
		b.plan.Poll()
		for _, v := range b.plan.Placed() {
			b.services[v.ID].measure(b.now)
		}
	}
	if b.inFlight {
		return nil
	}

	// From here on, all that is recorded of the target is confirmed. The order is one
	// of priority, but held SYNs follow the moves, which decide whether a hold stays.
	b.beginJob()
	if !b.claimLease() {
		b.plan.Converge(b.job, b.allowance())
		b.moveBins()
		b.decideSYNs()
		b.tendPins()
		b.log.ReadAudits(b.now, b.job, b.allowance())
		b.renewLease()
	}
	return b.sealJob()
}

// Disconnect stops all timers and forgets the job in flight, until Adopt.
func (b *Balancer) Disconnect() { b.connected, b.inFlight = false, false }

// Stop gives up every move and divert, and starts no other.
func (b *Balancer) Stop() { b.stopping, b.moves.reviewAt = true, 0 }

// Stopped reports whether, after Stop, no bin is held and no SYN waits.
func (b *Balancer) Stopped() bool {
	return !b.connected || !b.inFlight && b.plan.Held() == 0 && len(b.held) == 0
}
