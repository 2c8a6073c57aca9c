package planner

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Saved is what neither the connection table nor the target can tell a new planner:
// the names behind the ids, the settings of what is draining, and when it began
// to. Its JSON form is a stored format; fields may be added, and none may change.
type Saved struct {
	LastVIP pipeline.VIPID `json:"last_vip"`
	LastDIP pipeline.DIPID `json:"last_dip"`
	VIPs    []savedVIP     `json:"vips"`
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
	Relearn    time.Duration     `json:"relearn_timeout_ns,omitempty"`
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

// Unsaved reports whether anything has changed since the last Save.
func (p *Planner) Unsaved() bool { return p.unsaved }

// Save returns what a later planner needs.
func (p *Planner) Save() Saved {
	p.unsaved = false
	c := Saved{LastVIP: p.lastVIP, LastDIP: p.lastDIP}
	for _, v := range p.vips {
		if v.ID != 0 && !v.removing {
			c.VIPs = append(c.VIPs, v.save())
		}
	}
	return c
}

func (v *VIP) save() savedVIP {
	c := v.Config
	s := savedVIP{
		Name: c.Name, ID: v.ID, Base: v.Base, Deleted: !v.listed, Exposed: v.exposed,
		Address: v.address(), Pool: c.Pool, Mode: c.Mode, VNI: c.VNI, Bins: c.Bins, Selection: c.BinSelection,
		Idle: c.IdleTimeout, ReturnPath: c.ReturnPath, HalfClose: c.HalfCloseTimeout, Relearn: c.RelearnTimeout,
		SYNRate: c.SYNRateLimit, Advertise: c.Advertise, Policy: v.policy,
		MeanLifetime: v.MeanLifetime, DIPs: make([]savedDIP, 0, len(v.Servers)),
	}
	for _, d := range v.Servers {
		if d.ID != 0 {
			s.DIPs = append(s.DIPs, savedDIP{
				Name: d.row.Name, ID: d.ID, Address: d.Addr, Weight: d.row.Weight, Admin: d.row.AdminStatus, Deleted: !d.listed,
				Share: d.Weight, Admitted: d.admitted, Verdict: d.verdict, Failure: d.failure,
				Joined: d.joined, Draining: d.draining, Hop: savedHop(d.route.Hop),
			})
		}
	}
	return s
}

func (s savedVIP) restore() *VIP {
	v := &VIP{ID: s.ID, Base: s.Base, Count: uint32(s.Bins), Label: s.Name, MeanLifetime: s.MeanLifetime}
	v.listed, v.policy, v.exposed = !s.Deleted, s.Policy, s.Exposed
	v.Config = config.VIP{
		Name: s.Name, Address: s.Address.Addr(), Port: s.Address.Port(), Pool: s.Pool, Mode: s.Mode, VNI: s.VNI,
		Bins: s.Bins, BinSelection: s.Selection, IdleTimeout: s.Idle, ReturnPath: s.ReturnPath,
		HalfCloseTimeout: s.HalfClose, RelearnTimeout: s.Relearn, SYNRateLimit: s.SYNRate, Advertise: s.Advertise,
	}
	for _, r := range s.DIPs {
		v.Servers = append(v.Servers, &Server{
			ID: r.ID, vip: v, Addr: r.Address, Label: r.Name,
			Weight: r.Share, admitted: r.Admitted, joined: r.Joined, draining: r.Draining,
			desiredServer: desiredServer{
				row:    config.DIP{Name: r.Name, Address: r.Address.Addr(), Port: r.Address.Port(), Weight: r.Weight, AdminStatus: r.Admin},
				listed: !r.Deleted, verdict: r.Verdict, failure: r.Failure, route: Route{Hop: pipeline.Hop(r.Hop)},
			},
		})
	}
	return v
}
