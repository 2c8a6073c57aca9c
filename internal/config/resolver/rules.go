package resolver

import (
	"net/netip"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

// The rules between rows. A fault reads the same whichever row came last.

func checkTunnel(g config.Global, v config.VIP) *schema.Fault {
	if v.Mode == config.ModeVXLAN && !g.TunnelSource.IsValid() {
		return faultf("mode", `VIP %s has mode "vxlan", which needs tunnel_source; set that in PRISM_GLOBAL|global`, v.Name)
	}
	return nil
}

// checkPair reports why d cannot be a server of v.
func checkPair(g config.Global, v config.VIP, d config.DIP) *schema.Fault {
	switch {
	case v.Mode == config.ModeNAT && d.Address.Is4() != v.Address.Is4():
		return faultf("address", "server %s has address %s and VIP %s has %s, but mode nat cannot join IPv4 to IPv6; use one family",
			d.Name, d.Address, v.Name, v.Address)
	case v.Mode == config.ModeVXLAN && d.Address.Is4() != g.TunnelSource.Is4():
		return faultf("address", "server %s of VIP %s has address %s and tunnel_source is %s, but a tunnel cannot join IPv4 to IPv6; use one family",
			d.Name, v.Name, d.Address, g.TunnelSource)
	case v.Mode != config.ModeNAT && d.Port != 0 && d.Port != v.Port:
		return faultf("port", "server %s has port %d and VIP %s has %d, but mode %s cannot rewrite ports; leave the server's port out, or use mode nat",
			d.Name, d.Port, v.Name, v.Port, v.Mode)
	}
	return nil
}

// clash explains why second, which is of pool, cannot have what first has.
func clash(addr netip.AddrPort, pool string, first, second holder) *schema.Fault {
	if first.dip != "" && second.dip == "" {
		first, second = second, first
	}
	switch {
	case second.dip == "":
		return faultf("address", "address and port %s belong to VIP %s; choose another address or port", addr, first.vip)
	case first.dip == "":
		return faultf("address", "address and port %s belong to both VIP %s and server %s of VIP %s; in mode nat a server needs its own",
			addr, first.vip, second.dip, second.vip)
	case first.vip == second.vip:
		return sameServer(pool, first.dip, second.dip, addr.Addr())
	}
	return faultf("address", "address and port %s would serve both VIP %s and VIP %s, and mode nat could not tell whose a reply is; "+
		"give the server another port or address for one of them, or use mode nexthop or vxlan",
		addr, min(first.vip, second.vip), max(first.vip, second.vip))
}

func sameServer(pool, a, b string, addr netip.Addr) *schema.Fault {
	return faultf("address", "servers %s and %s of pool %s have the same address, %s, and port; keep one, and raise its weight",
		min(a, b), max(a, b), pool, addr)
}
