// Package planner turns the configuration into the target's VIPs, servers and bins.
// It hands out ids, weighs the servers, decides which bin is to go where, and writes
// every table but the MCT. Of connections it knows only how many there are.
//
// It gives a bin to another server by itself only when the old one has no claim on
// it. The rest are listed in VIP.Todo, and change when Host.Intent says so.
package planner

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Desired is everything that is to be brought about. It must not be changed after Configure.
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

// Host is the rest of the core, as the planner sees it.
type Host interface {
	Bin(id pipeline.BinID) *binstate.Bin
	// ClearBin drops a bin's connections and its state.
	ClearBin(id pipeline.BinID)
	// Intent returns what else is wanted of a bin's row.
	Intent(id pipeline.BinID) Intent

	Usage(v *VIP) Usage
	// Pins returns the number of pins that name a server.
	Pins(id pipeline.DIPID) int
	// Load describes the connections that a move of a bin would have to pin.
	Load(v *VIP, id pipeline.BinID) Load

	// Placed and Freed say that a VIP has got, or has given up, its id and bins.
	Placed(v *VIP)
	Freed(v *VIP)
	// Reconfigured says that a placed VIP's Config has changed.
	Reconfigured(v *VIP)
	// Replanned says that a VIP has a new Todo.
	Replanned(v *VIP)
	// Cut says that a server's pins are to go.
	Cut(id pipeline.DIPID)
}

// Intent is what the mover and the listener want of a bin's row.
type Intent struct {
	Hold, Listen bool
	Moving       bool // the planner may not change its server
	Rewrite      bool // it goes to To now
	To           pipeline.DIPID
}

// Usage counts what a VIP has.
type Usage struct {
	Connections int
	Untracked   int // bins that may carry more
	// Preparing says that it is not ready for traffic: its bins' counts are still to
	// be read, or its pins to be restored.
	Preparing bool
}

// Load is a bin's part of the cost of an update.
type Load struct {
	Connections int
	// Remaining is the share of the VIP's mean lifetime that they have left, on average.
	Remaining float64
}

// Planner is every VIP and server. The time only moves in Advance.
type Planner struct {
	host Host
	seed uint64
	now  time.Duration

	desired *Desired // nil until Configure
	unsaved bool     // Save has news

	vips []*VIP // oldest first
	ids
	awake   []*VIP // those that Converge has to look at
	moving  []*VIP // those that have bins to move
	rebind  bool   // a VIP has made way for its new shape
	held    int    // bins that the target holds
	garbage garbage
	exempts exemptions

	job  *job.Job
	work int // bins that have been gone through for it
}

// New returns a planner that remembers what was saved, which may be nil. The seed
// decides the choices of bin_selection = random.
func New(host Host, saved *Saved, seed uint64) *Planner {
	p := &Planner{host: host, seed: seed}
	if saved != nil {
		p.lastVIP, p.lastDIP = saved.LastVIP, saved.LastDIP
		for _, s := range saved.VIPs {
			p.vips = append(p.vips, s.restore())
		}
	}
	return p
}

// Advance tells the time.
func (p *Planner) Advance(now time.Duration) { p.now = now }

// Poll has the VIPs that wait for something looked at again.
func (p *Planner) Poll() {
	for _, v := range p.vips {
		if v.needsPoll {
			p.Wake(v)
		}
	}
}

// Wake has Converge look at a VIP.
func (p *Planner) Wake(v *VIP) {
	if !v.awake {
		v.awake, p.awake = true, append(p.awake, v)
	}
}

// VIPs returns every VIP, oldest first.
func (p *Planner) VIPs() []*VIP { return p.vips }

// Placed returns the VIPs that have bins, in the order of those.
func (p *Planner) Placed() []*VIP { return p.placed }

// BinsPlaced returns the number of bins that VIPs have.
func (p *Planner) BinsPlaced() int { return p.binsPlaced }

// Server returns the server that has an id, or nil.
func (p *Planner) Server(id pipeline.DIPID) *Server { return at(p.servers, int(id)) }

// Held returns the number of bins whose SYNs the target holds.
func (p *Planner) Held() int { return p.held }
