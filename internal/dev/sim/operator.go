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
	binCounts    = []int{1, 3, 7, 12, 31}
)

// service is a VIP and its pool, as the operator has them.
type service struct {
	index     byte
	row       config.VIP
	pool      config.Pool // without its DIPs
	servers   []*server
	made      byte             // how many servers there have been
	addresses []netip.AddrPort // every one that the VIP has had
	deleted   bool
	forced    bool
	bypassed  bool // replies avoid the switch, whatever return_path says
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

func (w *world) openServices() {
	d := w.Dice
	for i := range byte(rig.Pick(d, 1, 1, 2)) {
		s := &service{index: i, bypassed: d.Chance(0.05)}
		name := fmt.Sprint("v", i)
		s.row = config.VIP{
			Name: name, Pool: name, Address: s.address(200, 1, d.Chance(0.35)), Port: 80, VNI: 7,
			Bins: rig.Pick(d, binCounts...), BinSelection: rig.Pick(d, selections...),
			IdleTimeout: w.idle, HalfCloseTimeout: w.halfClose, SYNRateLimit: rig.Pick[uint32](d, 0, 0, 0, 10),
			ReturnPath: rig.Pick(d, config.ReturnSwitch, config.ReturnSwitch, config.ReturnSwitch, config.ReturnDirect),
		}
		s.row.Mode = rig.Pick(d, s.modes()...)
		s.addresses = []netip.AddrPort{netip.AddrPortFrom(s.row.Address, s.row.Port)}
		s.pool = config.Pool{
			Name: name, HealthCheck: config.HealthTCP,
			OnFailure:    rig.Pick(d, config.FailureReset, config.FailureDrain),
			AllFailed:    rig.Pick(d, config.AllFailedOpen, config.AllFailedClosed),
			DrainTimeout: rig.Pick(d, 0, 0, 0, d.Between(time.Second, 2*w.idle)),
			SlowStart:    rig.Pick(d, 0, 0, d.Between(time.Second, 10*time.Second)),
		}
		for range 1 + d.IntN(4) {
			s.addServer(1)
		}
		w.services = append(w.services, s)
		if w.trace != nil {
			w.logf("%+v %+v bypassed:%v", s.row, s.pool, s.bypassed)
		}
	}
	w.global.MCTLimit = w.pinLimit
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
	{"VIP deleted", func(w *world, s *service, _ *server) {
		meanwhile(w, &s.deleted, true, false)
		if w.Dice.Chance(0.3) {
			meanwhile(w, &s.forced, true, false)
		}
	}},
	{"VIP reshaped", func(w *world, s *service, _ *server) {
		switch w.Dice.IntN(3) {
		case 0:
			s.row.Bins = rig.Pick(w.Dice, binCounts...)
		case 1:
			s.row.Mode = rig.Pick(w.Dice, s.modes()...)
		case 2:
			s.row.Address = s.address(200, byte(1+w.Dice.IntN(2)), s.row.Address.Is6())
			s.addresses = append(s.addresses, netip.AddrPortFrom(s.row.Address, s.row.Port))
		}
		if w.Dice.Chance(0.3) {
			meanwhile(w, &s.forced, true, false)
		}
	}},
}

// meanwhile sets a field for a while, or for good if the storm ends first.
func meanwhile[T any](w *world, field *T, value, after T) {
	*field = value
	w.After(w.Dice.Scale(10*time.Millisecond, 3*w.idle), func() {
		if w.storming {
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
		Config:    config.Config{Global: w.global, VIPs: map[string]config.VIP{}, Pools: map[string]config.Pool{}},
		Health:    map[core.Member]core.Health{},
		Routes:    map[netip.Addr]core.Route{},
		ForceVIPs: map[string]bool{}, ForceDIPs: map[core.Member]bool{},
	}
	for _, s := range w.services {
		pool := s.pool
		for _, server := range s.servers {
			member := core.Member{Of: s.row.Name, Name: server.row.Name}
			if server.forced {
				d.ForceDIPs[member] = true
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
	w.measureRoom()
	if w.Balancer == nil {
		return
	}
	d := w.desired()
	w.wishes = append(w.wishes, wish{w.Now(), d})
	if w.trace != nil {
		for _, s := range w.services {
			line := fmt.Sprintf("configure %s %s %s bins=%d deleted=%v forced=%v:", s.row.Name, s.row.Address, s.row.Mode, s.row.Bins, s.deleted, s.forced)
			for _, server := range s.listed() {
				line += fmt.Sprint(" ", server)
			}
			w.logf("%s", line)
		}
	}
	w.Configure(d)
	w.After(w.Dice.Scale(time.Millisecond, 20*time.Millisecond), w.Save)
}

func wanted(row config.DIP) bool { return row.Weight > 0 && row.AdminStatus == config.AdminUp }

// weightsOf returns the weights of the servers that should take a VIP's new
// connections, and whether that is in spite of their probes.
func weightsOf(d core.Desired, vip config.VIP) (weights map[netip.Addr]int, ignoring bool) {
	pool := d.Config.Pools[vip.Pool]
	offered, passing := map[netip.Addr]int{}, map[netip.Addr]int{}
	for _, row := range pool.DIPs {
		if wanted(row) && d.Routes[row.Address].Unreachable == "" {
			offered[row.Address] = int(row.Weight)
			if !d.Health[core.Member{Of: vip.Name, Name: row.Name}].Failed {
				passing[row.Address] = int(row.Weight)
			}
		}
	}
	if len(offered) > 0 && len(passing) == 0 && pool.AllFailed == config.AllFailedOpen {
		return offered, true
	}
	return passing, false
}
