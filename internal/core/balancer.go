package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Balancer is the core's whole state. It is not safe for concurrent use.
//
// Nothing it does depends on the order of a map, so a simulation replays exactly.
type Balancer struct {
	table   *sct.Table
	options Options
	clock

	desired *Desired // nil until Configure
	global  config.Global
	// linger and synACK are global's close_linger_s and syn_ack_timeout_ms.
	linger, synACK tick

	adopted   bool // the tables below describe a target
	connected bool
	capacity  pipeline.Capacity
	unsaved   bool // Checkpoint has news

	vips []*vip // oldest first
	ids
	awake   queue[*vip] // those that converge has to look at
	moving  []*vip      // those that have bins to move
	rebind  bool        // a VIP has made way for its new shape
	garbage garbage
	exempts exemptions

	pinTable
	gapTable
	batch batch
	punts []punt
	sweep sweeper
	jobs

	patrolAt time.Duration
	totals   Totals
	probes   [sct.MaxProbes]sct.Probe // for Learn
}

// New returns a balancer that goes on from what the table and the checkpoint
// hold. Either may be empty or out of date, and saved may be nil.
func New(table *sct.Table, saved *Checkpoint, o Options) *Balancer {
	b := &Balancer{table: table, options: o}
	b.now = max(epoch, time.Duration(table.Header()[headerClock]))
	b.quantum = minQuantum
	b.watches = map[pipeline.BinID]*watch{}
	b.sweep.visit = b.visit
	global := unconfigured
	if saved != nil {
		if t := saved.Timers; t != (savedTimers{}) {
			global.SYNACKTimeout, global.SYNWindow, global.CloseLinger = t.SYNACK, t.SYNWindow, t.Linger
		}
		b.now = max(b.now, saved.Clock)
		b.lastVIP, b.lastDIP = saved.LastVIP, saved.LastDIP
		for _, r := range saved.VIPs {
			b.vips = append(b.vips, r.restore())
		}
	}
	b.setGlobal(global)
	return b
}

// unconfigured is in force between Adopt and the first Configure.
var unconfigured = config.Global{
	UpdateLimit:   500 * time.Millisecond,
	SYNACKTimeout: 3 * time.Second,
	SYNWindow:     5 * time.Second,
	CloseLinger:   5 * time.Second,
}

func (b *Balancer) setGlobal(g config.Global) {
	if b.without(Linger) {
		g.CloseLinger = 0
	}
	if g.MaxConnections == 0 {
		g.MaxConnections = b.options.MaxConnections
	}
	b.unsaved = b.unsaved || b.desired != nil && timersOf(g) != timersOf(b.global)
	b.global = g
	b.linger, b.synACK = ticksUp(g.CloseLinger), ticksUp(g.SYNACKTimeout)
}

func (b *Balancer) without(s Safeguard) bool { return b.options.Without&s != 0 }

// Step runs the timers that are due and returns the next job, or nil if there
// is nothing to do or a job is in flight.
func (b *Balancer) Step(now time.Duration) *Job {
	b.advance(now)
	if !b.connected {
		return nil
	}
	b.tendReminders()
	b.sweepSome()
	b.patrol()
	if b.inFlight {
		return nil
	}

	// From here on, all that is recorded of the target is confirmed.
	b.beginJob()
	b.collectGarbage()
	b.decidePunts()
	b.writeExempts()
	b.convergeVIPs()
	b.advanceBatch()
	b.writePins()
	b.readCounts()
	b.readHits()
	return b.sealJob()
}

// patrolInterval is how often VIPs that wait for something are looked at again.
const patrolInterval = 100 * time.Millisecond

func (b *Balancer) patrol() {
	if b.now < b.patrolAt {
		return
	}
	b.patrolAt, b.gaps = b.now+patrolInterval, 0
	b.paceRelearning()
	for _, v := range b.vips {
		v.lifetimes.fold(b.now)
		v.adjustRest()
		if v.restless {
			b.wake(v)
		}
	}
}

// Disconnect stops all timers and forgets the job in flight, until Adopt.
func (b *Balancer) Disconnect() {
	b.connected, b.inFlight = false, false
}
