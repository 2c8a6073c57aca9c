package lab

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func (n *Namespace) withLink(name string, f func(netlink.Link) error) error {
	link, err := n.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("set up %s: %w", name, err)
	}
	return nil
}

func (n *Namespace) up(name string) error { return n.withLink(name, n.Netlink.LinkSetUp) }

func (n *Namespace) address(name string, addr netip.Prefix) error {
	return n.withLink(name, func(link netlink.Link) error {
		return n.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(addr), Flags: unix.IFA_F_NODAD})
	})
}

// route adds or replaces a route. Without via, the destination is on the link.
func (n *Namespace) route(to netip.Prefix, via netip.Addr, name string) error {
	return n.withLink(name, func(link netlink.Link) error {
		return n.Netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(to), Gw: via.AsSlice()})
	})
}

func alone(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// behaveLikeWire makes a veth send what a cable would carry: frames within the
// MTU, with their checksums filled in.
func behaveLikeWire(name string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	// TSO goes off with the checksums. With GSO or GRO on, libpcap gives BMv2 room for only a few frames.
	off := map[string]bool{"tx-checksum-ip-generic": false, "tx-generic-segmentation": false, "rx-gro": false}
	if err := tool.Change(name, off); err != nil {
		return fmt.Errorf("turn off the offloads of %s: %w", name, err)
	}
	return nil
}
