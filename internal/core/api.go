package core

import (
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Options are fixed for a Balancer's life.
type Options struct {
	// Seed decides the choices of bin_selection = random.
	Seed uint64
	// MaxConnections applies where max_connections is not set. Zero is no limit.
	MaxConnections int
	// Without turns safeguards off, to show that tests notice their absence.
	Without Safeguard
	// OnRemove, if set, is told of each entry that leaves the table.
	OnRemove func(pipeline.Signature, Reason)
}

// Safeguard is a set of the rules that keep connections on their servers.
type Safeguard uint8

// The safeguards.
const (
	Pinning    Safeguard = 1 << iota // copy a bin's connections to the MCT before it moves
	Fence                            // hold SYNs and wait for their events; without it, Algorithm 1 as printed
	Linger                           // keep a closed entry, and its pin, while packets still flow
	RoomCheck                        // move a bin only when all its pins fit
	PinTrap                          // decide about a SYN that hits a pin before it goes on
	Relearning                       // keep a bin still while it may carry unknown connections
	Diverting                        // send such a bin's new connections to its new server meanwhile
	Refencing                        // give up every decision that a lapse of the lease has outdated
)

// The parts' types that a caller needs.
type (
	// Desired is everything that is to be brought about.
	Desired = planner.Desired
	// Member names a server within a VIP or a pool.
	Member = planner.Member
	// Health is a probe's verdict.
	Health = planner.Health
	// Route is the first hop towards a server.
	Route = planner.Route
	// Job is work for the target. There is one at a time, and it is good until Done or Disconnect.
	Job = job.Job
	// Result answers a Job. If a read fails, or it is not known what became of a
	// write, there is no Result: call Disconnect, and Adopt again.
	Result = job.Result
)

// Checkpoint is what neither the table nor the target can tell a new balancer. Its
// JSON form is a stored format; fields may be added, and none may change.
type Checkpoint struct {
	Clock  time.Duration `json:"clock_ns"`
	Timers timers        `json:"timers,omitzero"`
	planner.Saved
}

// timers are the global settings that apply to entries. The saved ones stay in force until the first Configure.
type timers struct {
	SYNACK    time.Duration `json:"syn_ack_timeout_ns"`
	SYNWindow time.Duration `json:"syn_window_ns"`
	Linger    time.Duration `json:"close_linger_ns"`
}

// Checkpoint returns a new checkpoint if anything in it has changed since the last.
func (b *Balancer) Checkpoint() (c *Checkpoint, changed bool) {
	if !b.plan.Unsaved() && b.timers == b.savedTimers {
		return nil, false
	}
	b.savedTimers = b.timers
	return &Checkpoint{b.now, b.timers, b.plan.Save()}, true
}
