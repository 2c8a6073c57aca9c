package core

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Checkpoint is what neither the table nor the target can tell a new balancer:
// the names behind the ids, the settings of what is draining, and when it began
// to. Its JSON form is a stored format; fields may be added, and none may change.
type Checkpoint struct {
	Clock   time.Duration  `json:"clock_ns"`
	LastVIP pipeline.VIPID `json:"last_vip"`
	LastDIP pipeline.DIPID `json:"last_dip"`
	Timers  savedTimers    `json:"timers,omitzero"`
	VIPs    []savedVIP     `json:"vips"`
}

// savedTimers stay in force until the first Configure.
type savedTimers struct {
	SYNACK    time.Duration `json:"syn_ack_timeout_ns"`
	SYNWindow time.Duration `json:"syn_window_ns"`
	Linger    time.Duration `json:"close_linger_ns"`
}

func timersOf(g config.Global) savedTimers {
	return savedTimers{g.SYNACKTimeout, g.SYNWindow, g.CloseLinger}
}

type savedVIP struct {
	Name    string         `json:"name"`
	ID      pipeline.VIPID `json:"id"`
	Base    pipeline.BinID `json:"bin_base"`
	Deleted bool           `json:"deleted,omitempty"`
	Exposed bool           `json:"exposed,omitempty"`

	Address    netip.AddrPort    `json:"address"`
	Pool       string            `json:"pool"`
	Mode       config.Mode       `json:"mode"`
	VNI        uint32            `json:"vni,omitempty"`
	Bins       int               `json:"bins"`
	Selection  config.Selection  `json:"bin_selection"`
	Idle       time.Duration     `json:"idle_timeout_ns"`
	ReturnPath config.ReturnPath `json:"return_path"`
	HalfClose  time.Duration     `json:"half_close_timeout_ns"`
	SYNRate    uint32            `json:"syn_rate_limit,omitempty"`
	Advertise  bool              `json:"advertise,omitempty"`
	Policy     policy            `json:"policy"`

	MeanLifetime time.Duration `json:"mean_lifetime_ns,omitempty"`
	DIPs         []savedDIP    `json:"dips"`
}

type savedDIP struct {
	Name    string             `json:"name"`
	ID      pipeline.DIPID     `json:"id"`
	Address netip.AddrPort     `json:"address"`
	Weight  uint16             `json:"weight"`
	Admin   config.AdminStatus `json:"admin_status"`
	Deleted bool               `json:"deleted,omitempty"`

	Share    uint64        `json:"share,omitempty"`
	Admitted bool          `json:"admitted,omitempty"`
	Verdict  verdict       `json:"verdict,omitempty"`
	Failure  string        `json:"failure,omitempty"`
	Joined   time.Duration `json:"joined_ns,omitempty"`
	Draining time.Duration `json:"draining_ns,omitempty"`
	Hop      savedHop      `json:"hop,omitzero"`
}

type savedHop struct {
	Port   uint16  `json:"port"`
	VLAN   uint16  `json:"vlan"`
	SrcMAC [6]byte `json:"src_mac"`
	DstMAC [6]byte `json:"dst_mac"`
}

// Checkpoint returns a new checkpoint if anything in it has changed since the last.
func (b *Balancer) Checkpoint() (c *Checkpoint, changed bool) {
	if !b.unsaved {
		return nil, false
	}
	b.unsaved = false
	c = &Checkpoint{Clock: b.now, LastVIP: b.lastVIP, LastDIP: b.lastDIP, Timers: timersOf(b.global)}
	for _, v := range b.vips {
		if v.id != 0 && !v.dismantling {
			c.VIPs = append(c.VIPs, v.save())
		}
	}
	return c, true
}

func (v *vip) save() savedVIP {
	c := v.config
	s := savedVIP{
		Name: c.Name, ID: v.id, Base: v.base, Deleted: !v.listed, Exposed: v.exposed,
		Address: v.address(), Pool: c.Pool, Mode: c.Mode, VNI: c.VNI, Bins: c.Bins, Selection: c.BinSelection,
		Idle: c.IdleTimeout, ReturnPath: c.ReturnPath, HalfClose: c.HalfCloseTimeout,
		SYNRate: c.SYNRateLimit, Advertise: c.Advertise, Policy: v.policy,
		MeanLifetime: v.lifetimes.mean, DIPs: make([]savedDIP, 0, len(v.dips)),
	}
	for _, d := range v.dips {
		if d.id != 0 {
			s.DIPs = append(s.DIPs, savedDIP{
				Name: d.row.Name, ID: d.id, Address: d.addr, Weight: d.row.Weight, Admin: d.row.AdminStatus, Deleted: !d.listed,
				Share: d.weight, Admitted: d.admitted, Verdict: d.verdict, Failure: d.failure,
				Joined: d.joined, Draining: d.draining, Hop: savedHop(d.route.Hop),
			})
		}
	}
	return s
}

func (s savedVIP) restore() *vip {
	v := &vip{id: s.ID, base: s.Base, count: uint32(s.Bins), listed: !s.Deleted, policy: s.Policy}
	v.exposed = s.Exposed
	v.setConfig(config.VIP{
		Name: s.Name, Address: s.Address.Addr(), Port: s.Address.Port(), Pool: s.Pool, Mode: s.Mode, VNI: s.VNI,
		Bins: s.Bins, BinSelection: s.Selection, IdleTimeout: s.Idle, ReturnPath: s.ReturnPath,
		HalfCloseTimeout: s.HalfClose, SYNRateLimit: s.SYNRate, Advertise: s.Advertise,
	})
	if s.MeanLifetime > 0 {
		v.lifetimes = lifetimes{mean: s.MeanLifetime, weight: 1}
	}
	for _, r := range s.DIPs {
		v.dips = append(v.dips, &dip{
			id: r.ID, v: v, addr: r.Address, label: r.Name,
			weight: r.Share, admitted: r.Admitted, joined: r.Joined, draining: r.Draining,
			wish: wish{
				row:    config.DIP{Name: r.Name, Address: r.Address.Addr(), Port: r.Address.Port(), Weight: r.Weight, AdminStatus: r.Admin},
				listed: !r.Deleted, verdict: r.Verdict, failure: r.Failure, route: Route{Hop: pipeline.Hop(r.Hop)},
			},
		})
	}
	return v
}
