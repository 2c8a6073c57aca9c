package sim

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
)

const maxServers = 6 // of one pool

var (
	tunnelSource = netip.MustParseAddr("10.255.0.1")
	selections   = []config.Selection{config.SelectAuto, config.SelectFewest, config.SelectLifetime, config.SelectRandom, config.SelectConsistent}
	binCounts    = []int{1, 1, 3, 3, 7, 12, 31}
)

// service is a VIP and its pool, as the operator has them.
type service struct {
	index      byte
	row        config.VIP
	pool       config.Pool // without its DIPs
	servers    []*server
	made       byte             // how many servers there have been
	addresses  []netip.AddrPort // every one that the VIP has had
	deleted    bool
	forced     bool
	bypassed   bool // some replies avoid the switch, whatever return_path says
	everDirect bool
	closedAt   time.Duration // since when it has taken no SYNs, though it should
}

type server struct {
	row                                  config.DIP
	deleted, forced, failed, unreachable bool
}

func (d *server) String() string {
	text := fmt.Sprintf("%s=%s*%d/%s", d.row.Name, d.row.Address, d.row.Weight, d.row.AdminStatus)
	for i, set := range []bool{d.forced, d.failed, d.unreachable} {
		if set {
			text += []string{"/forced", "/failed", "/unreachable"}[i]
		}
	}
	return text
}

// address returns the n-th address of one of the service's networks.
func (s *service) address(network, n byte, ipv6 bool) netip.Addr {
	if ipv6 {
		return netip.AddrFrom16([16]byte{0xfd, 13: s.index, 14: network, 15: n})
	}
	return netip.AddrFrom4([4]byte{10, s.index, network, n})
}

func (s *service) vip() netip.AddrPort { return netip.AddrPortFrom(s.row.Address, s.row.Port) }

func (s *service) owns(addr netip.Addr) bool { return addr.As16()[13] == s.index }

func (s *service) listed() []*server {
	return slices.DeleteFunc(slices.Clone(s.servers), func(d *server) bool { return d.deleted })
}

func (s *service) newAddress() netip.Addr {
	s.made++
	return s.address(1, s.made, s.row.Address.Is6())
}

func (s *service) addServer(weight uint16) {
	addr := s.newAddress()
	s.servers = append(s.servers, &server{row: config.DIP{Name: fmt.Sprint("s", s.made), Address: addr, Weight: weight, AdminStatus: config.AdminUp}})
}

// modes returns those that the service's addresses and return path allow.
func (s *service) modes() []config.Mode {
	modes := []config.Mode{config.ModeNextHop}
	if s.row.Address.Is4() {
		modes = append(modes, config.ModeVXLAN)
	}
	if s.row.ReturnPath == config.ReturnSwitch && !s.bypassed {
		modes = append(modes, config.ModeNAT, config.ModeNAT)
	}
	return modes
}

func (w *world) anyBins() int {
	if w.manyBins {
		return 100 + w.Dice.IntN(300)
	}
	return rig.Pick(w.Dice, binCounts...)
}

func (w *world) openServices() {
	d := w.Dice
	for i := range byte(rig.Pick(d, 1, 1, 2)) {
		s := &service{index: i, bypassed: d.Chance(0.05)}
		name := fmt.Sprint("v", i)
		s.row = config.VIP{
			Name: name, Pool: name, Address: s.address(200, 1, d.Chance(0.35)), Port: 80, VNI: 7,
			Bins: w.anyBins(), BinSelection: rig.Pick(d, selections...),
			IdleTimeout: w.idle, HalfCloseTimeout: w.halfClose, RelearnTimeout: w.relearn % w.idle, SYNRateLimit: rig.Pick[uint32](d, 0, 0, 0, 10),
			ReturnPath: rig.Pick(d, config.ReturnSwitch, config.ReturnSwitch, config.ReturnSwitch, config.ReturnDirect),
		}
		s.row.Mode = rig.Pick(d, s.modes()...)
		s.addresses = []netip.AddrPort{s.vip()}
		s.pool = w.anyPolicy(name)
		for range 1 + d.IntN(4) {
			s.addServer(1)
		}
		w.services = append(w.services, s)
		if w.trace != nil {
			w.logf("%+v %+v bypassed:%v", s.row, s.pool, s.bypassed)
		}
	}
	w.configure()
}

// changeKinds are the operator's edits. Each is given a service, and one of its servers.
var changeKinds = []kind[func(*world, *service, *server)]{
	{"add", func(w *world, s *service, d *server) {
		if len(s.listed()) == maxServers {
			d.deleted = true
		}
		s.addServer(uint16(1 + w.Dice.IntN(3)))
	}},
	{"replace", func(_ *world, s *service, d *server) { d.deleted = true; s.addServer(1) }},
	{"delete or restore", func(w *world, s *service, _ *server) {
		d, n := rig.Pick(w.Dice, s.servers...), len(s.listed())
		d.deleted = d.deleted && n == maxServers || !d.deleted && n > 1
	}},
	{"reweight", func(w *world, _ *service, d *server) { d.row.Weight = rig.Pick[uint16](w.Dice, 0, 1, 1, 2, 5, 65535) }},
	{"drain", func(w *world, _ *service, d *server) {
		meanwhile(w, &d.row.AdminStatus, config.AdminDrain, config.AdminUp)
	}},
	{"down", func(w *world, _ *service, d *server) {
		meanwhile(w, &d.row.AdminStatus, config.AdminDown, config.AdminUp)
	}},
	{"failed probe", func(w *world, _ *service, d *server) { meanwhile(w, &d.failed, true, false) }},
	{"lost next hop", func(w *world, _ *service, d *server) { meanwhile(w, &d.unreachable, true, false) }},
	{"forced drain", func(w *world, _ *service, d *server) {
		meanwhile(w, &d.row.AdminStatus, config.AdminDrain, config.AdminUp)
		meanwhile(w, &d.forced, true, false)
	}},
	{"server address", func(_ *world, s *service, d *server) { d.row.Address = s.newAddress() }},
	{"bin_selection", func(w *world, s *service, d *server) {
		s.row.BinSelection, d.row.Weight = rig.Pick(w.Dice, selections...), uint16(1+w.Dice.IntN(3))
	}},
	{"server port", func(w *world, _ *service, d *server) { d.row.Port = rig.Pick[uint16](w.Dice, 0, 8080) }},
	{"return_path", func(w *world, s *service, _ *server) {
		if s.row.Mode != config.ModeNAT {
			s.row.ReturnPath = rig.Pick(w.Dice, config.ReturnSwitch, config.ReturnDirect)
		}
	}},
	{"timeouts", func(w *world, s *service, _ *server) {
		vary := func(d time.Duration) time.Duration { return rig.Pick(w.Dice, d, 2*d) }
		s.row.IdleTimeout, s.row.HalfCloseTimeout, s.row.RelearnTimeout = vary(w.idle), vary(w.halfClose), rig.Pick(w.Dice, 0, w.relearn)
		g, least := &w.settings, w.global
		g.SYNACKTimeout, g.CloseLinger, g.UpdateLimit = vary(least.SYNACKTimeout), vary(least.CloseLinger), vary(least.UpdateLimit)
		g.SYNWindow = least.SYNWindow / rig.Pick[time.Duration](w.Dice, 1, 2)
	}},
	{"forwarding", func(w *world, s *service, _ *server) {
		s.row.VNI, s.row.SYNRateLimit, s.row.Advertise = 1+w.Dice.Uint32N(9), rig.Pick[uint32](w.Dice, 0, 10), !s.row.Advertise
		w.settings.TunnelMTU = rig.Pick[uint16](w.Dice, 1500, 9000)
		w.settings.NATExempt = rig.Pick(w.Dice, nil, []netip.Prefix{netip.PrefixFrom(tunnelSource, 24).Masked()})
	}},
	{"pool policy", func(w *world, s *service, _ *server) {
		s.pool = w.anyPolicy(s.pool.Name)
		s.pool.HealthCheck = rig.Pick(w.Dice, config.HealthTCP, config.HealthNone)
	}},
	{"pool renamed", func(_ *world, s *service, _ *server) { s.row.Pool += "x"; s.pool.Name = s.row.Pool }},
	{"VIP deleted", func(w *world, s *service, _ *server) {
		meanwhile(w, &s.deleted, true, false)
		if w.Dice.Chance(0.3) {
			meanwhile(w, &s.forced, true, false)
		}
	}},
	{"VIP reshaped", func(w *world, s *service, _ *server) {
		switch w.Dice.IntN(4) {
		case 0:
			s.row.Bins = w.anyBins()
		case 1:
			s.row.Mode = rig.Pick(w.Dice, s.modes()...)
		case 2:
			s.row.Address = s.address(200, byte(1+w.Dice.IntN(2)), s.row.Address.Is6())
		case 3:
			s.row.Port = rig.Pick[uint16](w.Dice, 80, 443)
		}
		s.addresses = append(s.addresses, s.vip())
		if w.Dice.Chance(0.3) {
			meanwhile(w, &s.forced, true, false)
		}
	}},
}

// meanwhile sets a field for a while, or for good if the storm ends first.
func meanwhile[T any](w *world, field *T, value, after T) {
	*field = value
	w.After(w.Dice.Scale(10*time.Millisecond, 2*w.idle), func() {
		if w.storming {
			w.noteLimits()
			*field = after
			w.configure()
		}
	})
}

func (w *world) startChanges() {
	change := func() {
		s, k := rig.Pick(w.Dice, w.services...), oneOf(w.Dice, changeKinds, w.changes)
		if w.storming && s.made < 250 {
			w.note("change: "+k.name, s.row.Name)
			k.do(w, s, rig.Pick(w.Dice, s.listed()...))
			w.configure()
		}
	}
	w.every(w.changeGap, func() {
		change()
		if w.Dice.Chance(0.25) {
			w.After(w.Dice.Scale(100*time.Microsecond, 300*time.Millisecond), change) // in mid-flight
		}
	})
}

func (w *world) desired() core.Desired {
	d := core.Desired{
		Config:    config.Config{Global: w.settings, VIPs: map[string]config.VIP{}, Pools: map[string]config.Pool{}},
		Health:    map[core.Member]core.Health{},
		Routes:    map[netip.Addr]core.Route{},
		ForceVIPs: map[string]bool{}, ForceDIPs: map[core.Member]bool{},
	}
	for _, s := range w.services {
		pool := s.pool
		for _, server := range s.servers {
			member := core.Member{Of: s.row.Name, Name: server.row.Name}
			if server.forced {
				d.ForceDIPs[core.Member{Of: pool.Name, Name: server.row.Name}] = true
			}
			if server.deleted || s.deleted {
				continue
			}
			route := core.Route{Hop: pipeline.Hop{Port: 4, SrcMAC: [6]byte{2}, DstMAC: [6]byte{2, 5: 1}}}
			if server.unreachable {
				route = core.Route{Unreachable: "no neighbour"}
			}
			pool.DIPs = append(pool.DIPs, server.row)
			d.Routes[server.row.Address], d.Health[member] = route, core.Health{Failed: server.failed}
		}
		slices.SortFunc(pool.DIPs, func(a, b config.DIP) int { return cmp.Compare(a.Name, b.Name) })
		if d.ForceVIPs[s.row.Name] = s.forced; !s.deleted {
			d.Config.VIPs[s.row.Name], d.Config.Pools[pool.Name] = s.row, pool
		}
	}
	return d
}

// configure gives a running agent the operator's rows.
func (w *world) configure() {
	if w.Paused() {
		w.After(w.outages[len(w.outages)-1].to-w.Now(), w.configure)
	}
	if w.Balancer == nil || w.Paused() {
		return
	}
	w.noteLimits()
	w.configuredAt = w.Now()
	d := w.desired()
	next := wish{at: w.Now(), Desired: d}
	for _, s := range w.services {
		s.everDirect = s.everDirect || s.row.ReturnPath == config.ReturnDirect
		next.shares = append(next.shares, sharesOf(d, d.Config.VIPs[s.row.Name]))
	}
	w.wishes = append(w.wishes, next)
	if w.trace != nil {
		for _, s := range w.services {
			line := fmt.Sprintf("configure %s %s %s/%s bins=%d deleted=%v forced=%v:", s.row.Name, s.vip(), s.row.Mode, s.row.ReturnPath, s.row.Bins, s.deleted, s.forced)
			for _, server := range s.listed() {
				line += fmt.Sprint(" ", server)
			}
			w.logf("%s", line)
		}
	}
	w.Configure(d)
	w.After(changeLimit, w.checkShares)
	w.After(w.Dice.Scale(time.Millisecond, 20*time.Millisecond), w.Save)
}

func wanted(row config.DIP) bool { return row.Weight > 0 && row.AdminStatus == config.AdminUp }

// shares is who should take a VIP's new connections.
type shares struct {
	weights  map[string]int // by name
	failOpen bool           // in spite of their probes
}

func sharesOf(d core.Desired, vip config.VIP) shares {
	pool := d.Config.Pools[vip.Pool]
	offered, passing := map[string]int{}, map[string]int{}
	for _, row := range pool.DIPs {
		if wanted(row) && d.Routes[row.Address].Unreachable == "" {
			offered[row.Name] = int(row.Weight)
			if !d.Health[core.Member{Of: vip.Name, Name: row.Name}].Failed || pool.HealthCheck == config.HealthNone {
				passing[row.Name] = int(row.Weight)
			}
		}
	}
	if len(offered) > 0 && len(passing) == 0 && pool.AllFailed == config.AllFailedOpen {
		return shares{offered, true}
	}
	return shares{weights: passing}
}

// rowAt returns the row of the server at an address, for a VIP on a port.
func rowAt(pool config.Pool, port uint16, server netip.AddrPort) (config.DIP, bool) {
	for _, row := range pool.DIPs {
		if netip.AddrPortFrom(row.Address, cmp.Or(row.Port, port)) == server {
			return row, true
		}
	}
	return config.DIP{}, false
}

func (w *world) anyPolicy(name string) config.Pool {
	d := w.Dice
	return config.Pool{
		Name: name, HealthCheck: config.HealthTCP,
		OnFailure:    rig.Pick(d, config.FailureReset, config.FailureDrain),
		AllFailed:    rig.Pick(d, config.AllFailedOpen, config.AllFailedClosed),
		DrainTimeout: rig.Pick(d, 0, 0, 0, d.Between(time.Second, 2*w.idle)),
		SlowStart:    rig.Pick(d, 0, 0, 0, d.Between(time.Second, 5*time.Second)),
	}
}
