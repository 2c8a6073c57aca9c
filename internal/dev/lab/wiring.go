package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"
)

// Kernel settings, by role.
var (
	commonSettings = []string{
		"net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.default.rp_filter=0",
		"net.ipv6.conf.default.disable_ipv6=0", "net.ipv6.conf.default.accept_dad=0",
		"net.ipv6.conf.default.router_solicitations=0",
		"net.ipv4.tcp_no_metrics_save=1", // no connection learns from an earlier one
	}
	clientSettings = []string{"net.ipv4.ip_local_port_range=10000 60999", "net.ipv4.tcp_tw_reuse=1"}
	// TIME-WAIT sockets of all namespaces share one hash table, which they would crowd.
	serverSettings = []string{"net.core.somaxconn=8192", "net.ipv4.tcp_max_tw_buckets=4096"}
	routerSettings = []string{"net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1"}
)

func (l *Lab) addNamespace(settings []string) (*Namespace, error) {
	n, err := newNamespace()
	if err != nil {
		return nil, err
	}
	l.namespaces = append(l.namespaces, n)
	return n, errors.Join(n.Sysctl(commonSettings...), n.Sysctl(settings...), n.up("lo"))
}

func (l *Lab) addHost(subnet int, settings []string) (*Host, error) {
	n, err := l.addNamespace(settings)
	return &Host{Namespace: n, subnet: subnet}, err
}

func (l *Lab) addSwitch() error {
	n, err := l.addNamespace(routerSettings)
	if err != nil {
		return err
	}
	index := len(l.Switches)
	s := &Switch{
		Namespace: n,
		Dir:       filepath.Join(l.Dir, fmt.Sprint("switch", index)),
		lab:       l,
		hostLink:  fmt.Sprint("eth", index),
		ports:     []port{{peer: l.edge}},
	}
	l.Switches = append(l.Switches, s)
	for i, server := range l.Servers {
		s.ports = append(s.ports, port{id: 4 * (i + 1), peer: server.Host})
	}
	for _, p := range s.ports {
		if err := l.addPort(s, p); err != nil {
			return fmt.Errorf("%s: %w", p.name(), err)
		}
	}
	if l.options.NarrowHop {
		for _, f := range families {
			if err := s.route(f.address(clientSubnet, 0).Masked(), l.edge.Addr(f), s.ports[0].name()); err != nil {
				return err
			}
		}
	}
	return os.Mkdir(s.Dir, 0o700)
}

// addPort joins a port to its host. BMv2 sits on that cable, cut in two.
func (l *Lab) addPort(s *Switch, p port) error {
	inner, outer := end{s.Namespace, p.name(), RouterMAC}, end{p.peer.Namespace, s.hostLink, p.peer.MAC()}
	var err error
	if l.options.BMv2 {
		err = errors.Join(
			l.cable(outer, end{s.Namespace, p.front(), nil}),
			l.cable(inner, end{s.Namespace, p.back(), nil}))
	} else {
		err = l.cable(inner, outer)
	}
	if err != nil {
		return err
	}
	return number(p.peer.subnet, inner, outer)
}

func (l *Lab) addNarrowHop() (err error) {
	if l.edge, err = l.addHost(transitSubnet, routerSettings); err != nil {
		return err
	}
	inner, outer := end{l.edge.Namespace, "narrow", RouterMAC}, end{l.Client.Namespace, "eth0", l.Client.MAC()}
	if err := errors.Join(l.cable(inner, outer), number(clientSubnet, inner, outer)); err != nil {
		return err
	}
	for _, f := range families {
		if err := l.Client.route(f.everywhere(), l.Client.Gateway(f), outer.name); err != nil {
			return err
		}
	}
	return inner.withLink(inner.name, func(link netlink.Link) error { return inner.Netlink.LinkSetMTU(link, NarrowMTU) })
}

func (l *Lab) addDirectReturn(s *Server) error {
	from, to := end{s.Namespace, "direct", s.MAC()}, end{l.Client.Namespace, "from-" + s.Name, l.Client.MAC()}
	if err := l.cable(from, to); err != nil {
		return err
	}
	for _, f := range families {
		client := l.Client.Addr(f)
		if err := errors.Join(from.neighbour(client, to.mac), s.route(alone(client), netip.Addr{}, from.name)); err != nil {
			return err
		}
	}
	return nil
}

// end is one end of a veth pair. Without a MAC it is bare wire, on which the kernel stays silent.
type end struct {
	*Namespace
	name string
	mac  net.HardwareAddr
}

func (l *Lab) cable(a, b end) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr = a.name, a.mac
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = b.name, b.mac, netlink.NsFd(b.net.Fd())
	if err := a.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("add veth %s: %w", a.name, err)
	}
	for _, e := range []end{a, b} {
		if e.mac == nil {
			if err := e.Sysctl("net.ipv6.conf." + e.name + ".disable_ipv6=1"); err != nil {
				return err
			}
		}
		if !l.options.DefaultOffloads {
			if err := e.Do(func() error { return behaveLikeWire(e.name) }); err != nil {
				return err
			}
		}
		if err := e.up(e.name); err != nil {
			return err
		}
	}
	return nil
}

// number gives a subnet's addresses to the two ends of its link. Their neighbour
// entries are permanent, so that no packet waits for ARP.
func number(subnet int, inner, outer end) error {
	for _, f := range families {
		in, out := f.address(subnet, gateway), f.address(subnet, host)
		if err := errors.Join(
			inner.address(inner.name, in), outer.address(outer.name, out),
			inner.neighbour(out.Addr(), outer.mac), outer.neighbour(in.Addr(), inner.mac),
		); err != nil {
			return err
		}
	}
	return nil
}

func (e end) neighbour(addr netip.Addr, mac net.HardwareAddr) error {
	return e.withLink(e.name, func(link netlink.Link) error {
		return e.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
		})
	})
}
