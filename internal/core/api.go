package core

import (
	"net/netip"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Options are fixed for a Balancer's life.
type Options struct {
	// Seed decides the choices of bin_selection = random.
	Seed uint64
	// MaxConnections applies where max_connections is not set. Zero is no limit.
	MaxConnections int
	// Without turns safeguards off, to show that tests notice their absence.
	Without Safeguard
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
)

// Desired is everything that the balancer is asked to bring about. It must not
// be changed after Configure.
type Desired struct {
	Config config.Config
	// Health has the probes' verdicts, by VIP and DIP name. A server without one
	// keeps its last; if it is new, and its pool is checked, it waits for one.
	Health map[Member]Health
	// Routes has the way to each server. Without one, nat and vxlan leave the
	// routing to the fixed pipeline, and a nexthop server cannot be reached.
	Routes map[netip.Addr]Route
	// Local has the switch's own addresses, whose replies NAT leaves alone.
	Local []netip.Addr
	// ForceVIPs may lose their connections to a deletion or a change of shape.
	ForceVIPs map[string]bool
	// ForceDIPs, by pool and DIP name, are cut if they are draining.
	ForceDIPs map[Member]bool
}

// Member names a server within a VIP or a pool.
type Member struct {
	Of, Name string
}

// Health is a probe's verdict.
type Health struct {
	Failed bool
	Reason string
}

// Route is the first hop towards a server, or why there is none.
type Route struct {
	Hop         pipeline.Hop
	Unreachable string
}

// Job is work for the target, to be done in the order of its fields. The writes
// do not depend on one another, and the reads follow them even if some fail.
// There is one job at a time, and it is good until Done or Disconnect.
type Job struct {
	Release []pipeline.Punt
	Writes  []pipeline.Update
	Counts  []pipeline.BinID
	Hits    []pipeline.Signature
}

// Result answers a Job. Writes is nil if all succeeded; otherwise it has an
// error or nil for each, and an error means that the write had no effect.
// Writes are taken to be idempotent: inserting what exists replaces it, and
// deleting what is missing succeeds. If a read fails, or it is not known what
// became of a write, there is no Result: call Disconnect, and Adopt again.
type Result struct {
	Writes []error
	Counts []pipeline.BinCount
	Hits   []uint64
}
