package core

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// vip is a VIP of one shape: its address, port, mode and bins never change while
// it has a place in the target. A new shape is a new vip, with a new id.
type vip struct {
	// What learning reads comes first, to share cache lines.
	id          pipeline.VIPID // zero while it has no place
	direct      bool           // no server's packet is seen
	hashed      bool           // its signatures can collide
	dismantling bool           // it is being taken out of the target, for good
	base        pipeline.BinID
	count       uint32
	rest        tick // how long the sweep may leave expired entries in its bins
	cutting     int  // servers that are cut and still have entries
	states      [NumStates]int
	lifetimes   lifetimes

	config  config.VIP
	policy  policy
	listed  bool        // the configuration has it
	reshape *config.VIP // the configuration wants another shape
	forced  bool
	label   string // its name in reports
	dips    []*dip
	// ignoring says that no server passes its probe, and the pool serves regardless.
	ignoring bool
	closed   bool // no server takes new connections

	installed
	plan

	awake    bool // in the balancer's queue
	restless bool // waits for something that no result will announce
	pending  bool // the target may not yet match the latest configuration
	blocked  string
	backoff
	fault   string // why the target last refused one of its writes
	faultAt time.Duration
}

// installed is what the target has of a VIP.
type installed struct {
	entry   pipeline.VIP
	back    pipeline.Return // outside NAT, which has one for each server
	meter   pipeline.SYNLimit
	exposed bool          // it may have carried traffic
	liveAt  time.Duration // when entry was inserted
	writes  queue[pipeline.BinID]

	// How many bins are not in the target, have no baseline for their numbers, and
	// may carry unknown connections.
	missing, uncounted, incomplete int
	// How many records it has in the pin table, and how many pins are still to write.
	records, unwritten int
}

// policy is the part of a pool's row that the core acts on.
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

func (v *vip) setConfig(c config.VIP) {
	v.config, v.label = c, c.Name
	v.direct, v.hashed = c.ReturnPath == config.ReturnDirect, c.Address.Is6()
}

func addressOf(c config.VIP) netip.AddrPort { return netip.AddrPortFrom(c.Address, c.Port) }

func (v *vip) address() netip.AddrPort         { return addressOf(v.config) }
func (v *vip) live() bool                      { return v.entry.ID != 0 }
func (v *vip) end() pipeline.BinID             { return v.base + pipeline.BinID(v.count) }
func (v *vip) has(bin pipeline.BinID) bool     { return uint32(bin-v.base) < v.count }
func (v *vip) bin(bin pipeline.BinID) *binPlan { return &v.bins[bin-v.base] }
func (v *vip) isNAT() bool                     { return v.mode() == pipeline.NAT }

var modes = [...]config.Mode{pipeline.NAT: config.ModeNAT, pipeline.NextHop: config.ModeNextHop, pipeline.VXLAN: config.ModeVXLAN}

func (v *vip) mode() pipeline.Mode {
	for mode, name := range modes {
		if name == v.config.Mode {
			return pipeline.Mode(mode)
		}
	}
	return pipeline.NAT
}

// returnFrom is the VIP's return entry for what comes from an address.
func (v *vip) returnFrom(from netip.AddrPort, dip pipeline.DIPID) pipeline.Return {
	return pipeline.Return{From: from, VIPAddr: v.address(), VIP: v.id, DIP: dip, BinBase: v.base, BinCount: v.count}
}

func (v *vip) entries() int {
	total := 0
	for _, n := range v.states {
		total += n
	}
	return total
}

// empty reports whether the VIP is known to have no connection.
func (v *vip) empty() bool { return v.entries() == 0 && v.records == 0 && v.incomplete == 0 }

// leaving reports whether the VIP is to be drained and taken out.
func (v *vip) leaving() bool { return !v.listed || v.reshape != nil && (v.forced || v.empty()) }

func (v *vip) refuse(now time.Duration, err error) {
	v.fail(now)
	v.fault, v.faultAt, v.restless = err.Error(), now, true
}

// dip is one server of one VIP, at one address.
type dip struct {
	id    pipeline.DIPID // zero while it has no place
	v     *vip
	addr  netip.AddrPort
	label string // its name in reports
	wish

	weight   uint64 // what bins are shared by just now
	wasCut   bool   // when the last target was forgotten
	admitted bool   // it has been given weight at some time
	// When it began to take bins under slow_start, to drain, and to be unused.
	joined, draining, unused time.Duration
	blocked                  string
	unanswered               tick // when a SYN came to which, as to all since, no reply was seen

	entry      pipeline.DIP
	back       pipeline.Return
	bins, pins int
}

// wish is what Configure last said of a server.
type wish struct {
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

// load is the part of a server that learning touches, kept in a dense array.
type load struct {
	entries int32
	replied tick // when it was last heard from
	vip     pipeline.VIPID
	cut     bool // its connections are given up
}

// serves reports whether the id names a server that may have connections of the VIP.
func (b *Balancer) serves(v *vip, id pipeline.DIPID) bool {
	return int(id) < len(b.loads) && b.loads[id].vip == v.id && !b.loads[id].cut
}

func (b *Balancer) loadOf(d *dip) load {
	if int(d.id) < len(b.loads) {
		return b.loads[d.id]
	}
	return load{}
}

func (b *Balancer) inUse(d *dip) bool { return d.bins > 0 || d.pins > 0 || b.loadOf(d).entries > 0 }
