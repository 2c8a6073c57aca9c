// Package lab builds a small network out of namespaces and runs real TCP through
// it, for the demo, the end-to-end tests and the benchmarks. It needs root.
//
//	                              +-- Ethernet4 -- s1  10.0.1.2  fd00:0:0:1::2
//	client -- Ethernet0 -- switch +-- Ethernet8 -- s2  10.0.2.2  fd00:0:0:2::2
//	10.0.0.2  fd00::2             +-- ...
//
// The switch has the address that ends in 1 on each link, and the kernel routes
// between its ports, as in sonic-vs. Nothing has a name on the host but one
// temporary directory, so labs can run side by side.
package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
)

// Options describe a lab's network.
type Options struct {
	// Servers is how many there are, up to MaxServers.
	Servers int
	// Switches is how many there are, if more than one. Each has a link to every
	// host, with the same addresses, and Use chooses the one that carries traffic.
	Switches int
	// DirectReturn gives each server a link of its own to the client, for replies.
	DirectReturn bool
	// NarrowHop puts a router between client and switch, which can send the client
	// no more than NarrowMTU. The client still asks for segments of the full size.
	NarrowHop bool
	// DefaultOffloads leaves the veths as the kernel makes them.
	DefaultOffloads bool
	// BMv2 leaves room for BMv2 between the links and the switch's kernel.
	BMv2 bool
}

// MaxServers keeps the ports' numbers within what the P4 program has on BMv2.
const MaxServers = 63

// NarrowMTU is the limit of Options.NarrowHop.
const NarrowMTU = 1280

// Family is a version of IP.
type Family int

// The families. Every link carries both.
const (
	IPv4 Family = iota
	IPv6
)

var families = []Family{IPv4, IPv6}

func (f Family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

// VIPs is how many service addresses the servers own, in each family.
const VIPs = 4

// VIP returns the nth service address, from 1 to VIPs, with ServicePort.
func (f Family) VIP(n int) netip.AddrPort {
	if f == IPv4 {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 200, 0, byte(n)}), ServicePort)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte{0: 0xfd, 2: 2, 15: byte(n)}), ServicePort)
}

// The subnets that are not a server's, and the last byte of an address on one.
const (
	clientSubnet  = 0
	transitSubnet = 254 // between the switch and the narrow hop
	gateway       = 1
	host          = 2
)

func (f Family) address(subnet, last int) netip.Prefix {
	if f == IPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, byte(subnet), byte(last)}), 24)
	}
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0: 0xfd, 7: byte(subnet), 15: byte(last)}), 64)
}

func (f Family) everywhere() netip.Prefix {
	return netip.PrefixFrom(f.address(0, 0).Addr(), 0).Masked()
}

// Host is a namespace on one subnet. Its link to the first switch is eth0.
type Host struct {
	*Namespace
	subnet int
}

// Addr returns the host's address.
func (h *Host) Addr(f Family) netip.Addr { return f.address(h.subnet, host).Addr() }

// Gateway returns the address of the host's first hop.
func (h *Host) Gateway(f Family) netip.Addr { return f.address(h.subnet, gateway).Addr() }

// MAC returns the address of the host's links.
func (h *Host) MAC() net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, byte(h.subnet), host} }

// Lab is a running network. Close it.
type Lab struct {
	// Dir is a temporary directory that Close removes.
	Dir     string
	Client  *Host
	Servers []*Server
	// Switch is the first of Switches.
	Switch   *Switch
	Switches []*Switch

	options    Options
	edge       *Host // what Ethernet0 leads to: the client, or the narrow hop
	namespaces []*Namespace
}

// New builds the network and starts its servers.
func New(o Options) (*Lab, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("making network namespaces needs root")
	}
	if o.Servers < 1 || o.Servers > MaxServers {
		return nil, fmt.Errorf("a lab has 1 to %d servers, not %d", MaxServers, o.Servers)
	}
	dir, err := os.MkdirTemp("", "prism-lab-")
	if err != nil {
		return nil, err
	}
	l := &Lab{options: o}
	if l.Dir, err = filepath.Abs(dir); err == nil {
		err = l.build()
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *Lab) build() (err error) {
	if l.Client, err = l.addHost(clientSubnet, clientSettings); err != nil {
		return err
	}
	l.edge = l.Client
	if l.options.NarrowHop {
		if err := l.addNarrowHop(); err != nil {
			return fmt.Errorf("add the narrow hop: %w", err)
		}
	}
	for i := 1; i <= l.options.Servers; i++ {
		if err := l.addServer(i); err != nil {
			return fmt.Errorf("add server %d: %w", i, err)
		}
	}
	for range max(l.options.Switches, 1) {
		if err := l.addSwitch(); err != nil {
			return fmt.Errorf("add a switch: %w", err)
		}
	}
	l.Switch = l.Switches[0]
	return l.Use(l.Switch)
}

// Use routes every host through one switch.
func (l *Lab) Use(s *Switch) error {
	for _, p := range s.ports {
		for _, f := range families {
			if err := p.peer.route(f.everywhere(), p.peer.Gateway(f), s.hostLink); err != nil {
				return err
			}
		}
	}
	return nil
}

// Close ends every process that the lab started and removes all that it made.
func (l *Lab) Close() {
	for _, s := range l.Servers {
		s.close()
	}
	for _, n := range l.namespaces {
		n.close()
	}
	for _, s := range l.Switches {
		s.close()
	}
	_ = os.RemoveAll(l.Dir) // nothing more can be done about it
}
