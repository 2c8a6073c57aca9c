package planner

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Phase is where a VIP stands in its life.
type Phase uint8

// The phases.
const (
	Pending    Phase = iota // it has no id or bins yet
	Installing              // its rows are being written, and no packet reaches them
	Serving
	Draining // it has been deleted or makes way for a new shape, and its connections go on
	Forced   // the same, and its connections are cut
	Removing // it is empty, and its rows are being deleted
)

// VIP is a VIP of one shape: its address, port, mode and bins never change while
// it has a place in the target. A new shape is a new VIP, with a new id.
// Others may read its fields, and set only MeanLifetime and the counts of Update.
type VIP struct {
	ID      pipeline.VIPID // zero while it has no place
	Base    pipeline.BinID
	Count   uint32
	Config  config.VIP // what is in force
	Label   string     // its name in reports
	Servers []*Server

	MeanLifetime time.Duration
	Update       Update

	policy   policy
	listed   bool        // the configuration has it
	reshape  *config.VIP // the configuration wants another shape
	forced   bool
	removing bool
	exposed  bool // it may have carried traffic
	// failOpen says that no server passes its probe, and the pool serves regardless.
	failOpen bool
	closed   bool // no server takes new connections

	installed
	plan

	awake     bool  // in the planner's queue
	needsPoll bool  // it waits for something that no result will announce
	pending   bool  // the target may not yet match the latest configuration
	blocked   error // why it has no place
	backoff   job.Backoff
	fault     string // why the target last refused one of its writes
	faultAt   time.Duration
}

// installed is what the target has of a VIP.
type installed struct {
	entry   pipeline.VIP
	back    pipeline.Return // outside NAT, which has one for each server
	meter   pipeline.SYNLimit
	liveAt  time.Duration // when entry was inserted
	writes  []pipeline.BinID
	missing int // bins that are not in the target
}

// policy is the part of a pool's row that the planner acts on.
type policy struct {
	Checked      bool          `json:"checked,omitempty"`
	DrainFailed  bool          `json:"drain_failed,omitempty"`
	FailClosed   bool          `json:"fail_closed,omitempty"`
	DrainTimeout time.Duration `json:"drain_timeout_ns,omitempty"`
	SlowStart    time.Duration `json:"slow_start_ns,omitempty"`
}

func policyOf(p config.Pool) policy {
	return policy{
		Checked:      p.HealthCheck != "" && p.HealthCheck != config.HealthNone,
		DrainFailed:  p.OnFailure == config.FailureDrain,
		FailClosed:   p.AllFailed == config.AllFailedClosed,
		DrainTimeout: p.DrainTimeout,
		SlowStart:    p.SlowStart,
	}
}

// Phase returns a VIP's phase.
func (p *Planner) Phase(v *VIP) Phase {
	switch {
	case v.ID == 0 || at(p.byID, int(v.ID)) != v:
		return Pending
	case v.removing:
		return Removing
	case v.forced && (!v.listed || v.reshape != nil):
		return Forced
	case !v.listed || v.reshape != nil && p.isEmpty(v):
		return Draining
	case !v.Live():
		return Installing
	}
	return Serving
}

// isEmpty reports whether a VIP is known to have no connection.
func (p *Planner) isEmpty(v *VIP) bool {
	u := p.host.Usage(v)
	return u.Connections == 0 && u.Untracked == 0
}

func addressOf(c config.VIP) netip.AddrPort { return netip.AddrPortFrom(c.Address, c.Port) }

func (v *VIP) address() netip.AddrPort { return addressOf(v.Config) }

// Live reports whether packets reach the VIP.
func (v *VIP) Live() bool { return v.entry.ID != 0 }

// LiveSince returns since when they have, or zero if that was before Adopt.
func (v *VIP) LiveSince() time.Duration { return v.liveAt }

// Exposed reports whether the VIP may ever have carried traffic.
func (v *VIP) Exposed() bool { return v.exposed }

// End returns the bin after the VIP's last.
func (v *VIP) End() pipeline.BinID { return v.Base + pipeline.BinID(v.Count) }

// Has reports whether a bin is one of the VIP's.
func (v *VIP) Has(bin pipeline.BinID) bool { return uint32(bin-v.Base) < v.Count }

var modes = [...]config.Mode{pipeline.NAT: config.ModeNAT, pipeline.NextHop: config.ModeNextHop, pipeline.VXLAN: config.ModeVXLAN}

func (v *VIP) mode() pipeline.Mode {
	for mode, name := range modes {
		if name == v.Config.Mode {
			return pipeline.Mode(mode)
		}
	}
	return pipeline.NAT
}

func (v *VIP) isNAT() bool { return v.mode() == pipeline.NAT }

// returnFrom is the VIP's return entry for what comes from an address.
func (v *VIP) returnFrom(from netip.AddrPort, dip pipeline.DIPID) pipeline.Return {
	return pipeline.Return{From: from, VIPAddr: v.address(), VIP: v.ID, DIP: dip, BinBase: v.Base, BinCount: v.Count}
}

// Refused says that the target has refused one of a VIP's writes.
func (p *Planner) Refused(v *VIP, err error) {
	v.backoff.Fail(p.now)
	v.fault, v.faultAt, v.needsPoll = err.Error(), p.now, true
}

// MayWrite is false while a VIP backs off after a refusal.
func (p *Planner) MayWrite(v *VIP) bool { return v.backoff.Ready(p.now) }

func (p *Planner) isFaulty(v *VIP) bool { return v.fault != "" && p.now-v.faultAt < 2*job.MaxBackoff }

// Server is one server of one VIP, at one address. Others may read its fields.
type Server struct {
	ID     pipeline.DIPID // zero while it has no place
	Addr   netip.AddrPort
	Label  string // its name in reports
	Weight uint64 // what bins are shared by just now
	Cut    bool   // its connections are given up
	Bins   int

	vip *VIP
	desiredServer
	admitted bool // it has been given weight at some time
	// When it began to take bins under slow_start, to drain, and to be unused.
	joined, draining, unused time.Duration
	blocked                  string

	entry pipeline.DIP
	back  pipeline.Return
}

// desiredServer is what Configure last said of a server.
type desiredServer struct {
	row     config.DIP
	listed  bool
	forced  bool
	verdict verdict
	failure string
	route   Route // while the server is unreachable, Hop is its last
}

type verdict uint8

const (
	unprobed verdict = iota
	passed
	failed
)

// Serves reports whether an id names a server of the VIP.
func (p *Planner) Serves(v *VIP, id pipeline.DIPID) bool {
	d := p.Server(id)
	return d != nil && d.vip == v
}

func (p *Planner) inUse(d *Server) bool { return d.Bins > 0 || d.ID != 0 && p.host.Pins(d.ID) > 0 }
