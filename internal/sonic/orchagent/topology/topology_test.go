package topology

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

// load reads lines of "TABLE key field=value...". A row with no fields is removed.
func load(t *Tables, text string) *Tables {
	for line := range strings.Lines(text) {
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		var row Row
		if len(words) > 2 {
			row = Row{}
		}
		for _, pair := range words[2:] {
			field, value, _ := strings.Cut(pair, "=")
			row[field] = value
		}
		t.Set(words[0], words[1], row)
	}
	return t
}

const aSwitch = `
	DEVICE_METADATA localhost mac=02:00:00:00:00:aa
	INTF_TABLE Ethernet4 mac_addr=00:00:00:00:00:00
	INTF_TABLE Ethernet4:10.0.1.1/24 scope=global
	INTF_TABLE Ethernet4:fc00:1::1/64 scope=global
	NEIGH_TABLE Ethernet4:10.0.1.2 neigh=02:00:00:00:00:01
	NEIGH_TABLE Ethernet4:fc00:1::2 neigh=02:00:00:00:00:02
	NEIGH_TABLE Ethernet8:10.0.2.2 neigh=02:00:00:00:00:03
	ROUTE_TABLE 10.9.0.0/16 nexthop=10.0.1.2 ifname=Ethernet4

	INTF_TABLE Vlan10:10.0.10.1/24 scope=global
	VLAN_TABLE Vlan10 mac=02:00:00:00:00:bb
	VLAN_MEMBER_TABLE Vlan10:Ethernet12 tagging_mode=untagged
	VLAN_MEMBER_TABLE Vlan10:PortChannel1 tagging_mode=tagged
	NEIGH_TABLE Vlan10:10.0.10.2 neigh=02:00:00:00:00:0c
	FDB_TABLE Vlan10:02:00:00:00:00:0C port=Ethernet12
	LAG_MEMBER_TABLE PortChannel1:Ethernet16 status=enabled
	LAG_MEMBER_TABLE PortChannel1:Ethernet20 status=disabled
`

func describe(p Path) string {
	s := p.Unreachable
	if s == "" {
		s = fmt.Sprintf("port %d tag %d %x>%x", p.Hop.Port, p.Hop.VLAN, p.Hop.SrcMAC[5], p.Hop.DstMAC[5])
	}
	for _, n := range p.Ask {
		s += "; ask " + n.String()
	}
	return s
}

func TestResolve(t *testing.T) {
	const both = "ROUTE_TABLE 10.9.0.0/16 nexthop=10.0.1.2,10.0.2.2 ifname=Ethernet4,Ethernet8\n"
	for _, c := range []struct{ name, addr, change, want string }{
		{"connected", "10.0.1.2", "", "port 4 tag 0 aa>1"},
		{"connected IPv6", "fc00:1::2", "", "port 4 tag 0 aa>2"},
		{"connected by a route alone", "10.0.2.9", "ROUTE_TABLE 10.0.2.0/24 nexthop=0.0.0.0 ifname=Ethernet8",
			"neighbour 10.0.2.9 on Ethernet8 is not resolved; ask Ethernet8:10.0.2.9"},
		{"a neighbour is a host route", "10.0.2.2", "ROUTE_TABLE 0.0.0.0/0 nexthop=10.0.1.2 ifname=Ethernet4", "port 8 tag 0 aa>3"},
		{"through a router", "10.9.1.1", "", "port 4 tag 0 aa>1"},
		{"IPv4 through an IPv6 router", "10.9.1.1", "ROUTE_TABLE 10.9.0.0/16 nexthop=fc00:1::2 ifname=Ethernet4", "port 4 tag 0 aa>2"},
		{"longest prefix", "10.9.1.1", "ROUTE_TABLE 10.9.1.0/24 nexthop=10.0.2.2 ifname=Ethernet8", "port 8 tag 0 aa>3"},
		{"host route with no length", "10.9.1.1", "ROUTE_TABLE 10.9.1.1 nexthop=10.0.2.2 ifname=Ethernet8", "port 8 tag 0 aa>3"},
		{"no route", "10.8.0.1", "", "no route to 10.8.0.1 through a front-panel port"},
		{"management route", "10.8.0.1", "ROUTE_TABLE 0.0.0.0/0 nexthop=10.250.0.1 ifname=eth0", "no route to 10.8.0.1 through a front-panel port"},
		{"another VRF's route", "10.9.1.1", "ROUTE_TABLE Vrf1:10.9.1.0/24 blackhole=true", "port 4 tag 0 aa>1"},
		{"another VRF's interface", "10.0.1.2", "INTF_TABLE Ethernet4 vrf_name=Vrf1", "no route to 10.0.1.2 through a front-panel port"},
		{"blackhole", "10.9.1.1", "ROUTE_TABLE 10.9.1.0/24 blackhole=true", "route 10.9.1.0/24 is a blackhole"},
		{"EVPN", "10.9.1.1", "ROUTE_TABLE 10.9.1.0/24 nexthop=10.0.10.2 ifname=Vlan10 vni_label=5", "route 10.9.1.0/24 leads into a tunnel"},
		{"garbled route", "10.9.1.1", "ROUTE_TABLE 10.9.1.0/24 nexthop=x ifname=Ethernet4", "route 10.9.1.0/24 has no next hop on a front-panel port"},
		{"own address", "10.0.1.1", "", "10.0.1.1 is the switch's own address on Ethernet4"},
		{"ECMP less one port", "10.9.1.1", both + "PORT_TABLE Ethernet4 oper_status=down", "port 8 tag 0 aa>3"},
		{"ECMP less the other", "10.9.1.1", both + "PORT_TABLE Ethernet8 admin_status=down", "port 4 tag 0 aa>1"},
		{"nested groups, beside stale fields", "10.9.1.1", `ROUTE_TABLE 10.9.0.0/16 nexthop_group=7 nexthop=10.0.1.2 ifname=Ethernet4
			NEXTHOP_GROUP_TABLE 7 nexthop_group=8,9
			NEXTHOP_GROUP_TABLE 9 nexthop=10.0.2.2 ifname=Ethernet8`, "port 8 tag 0 aa>3"},
		{"missing group", "10.9.1.1", "ROUTE_TABLE 10.9.0.0/16 nexthop_group=7", "route 10.9.0.0/16 uses next-hop group 7, which does not exist"},
		{"zero MAC", "10.9.1.1", "NEIGH_TABLE Ethernet4:10.0.1.2 neigh=00:00:00:00:00:00",
			"neighbour 10.0.1.2 on Ethernet4 is not resolved; ask Ethernet4:10.0.1.2"},
		{"port down", "10.0.1.9", "PORT_TABLE Ethernet4 oper_status=down", "Ethernet4 is down"},
		{"interface's own MAC", "10.0.1.2", "INTF_TABLE Ethernet4 mac_addr=02:00:00:00:00:cc", "port 4 tag 0 cc>1"},
		{"no router MAC", "10.0.1.2", "DEVICE_METADATA localhost", "the switch has no router MAC: set mac in DEVICE_METADATA|localhost"},
		{"untagged", "10.0.10.2", "", "port 12 tag 0 bb>c"},
		{"tagged LAG", "10.0.10.2", "FDB_TABLE Vlan10:02:00:00:00:00:0c port=PortChannel1", "port 16 tag 10 bb>c"},
		{"LAG with no member up", "10.0.10.2", "FDB_TABLE Vlan10:02:00:00:00:00:0c port=PortChannel1\nPORT_TABLE Ethernet16 oper_status=down",
			"PortChannel1 has no member that is enabled and up"},
		{"MAC not learned", "10.0.10.2", "FDB_TABLE Vlan10:02:00:00:00:00:0c",
			"Vlan10 has not learned the MAC 02:00:00:00:00:0c of 10.0.10.2; ask Vlan10:10.0.10.2"},
		{"left the VLAN", "10.0.10.2", "VLAN_MEMBER_TABLE Vlan10:Ethernet12", "Ethernet12 is not a member of Vlan10"},
		{"subinterface", "10.0.3.2", "NEIGH_TABLE Ethernet24.30:10.0.3.2 neigh=02:00:00:00:00:05", "port 24 tag 30 aa>5"},
		{"short subinterface", "10.0.3.2", "NEIGH_TABLE Po1.1:10.0.3.2 neigh=02:00:00:00:00:05\nINTF_TABLE Po1.1 vlan=31", "port 16 tag 31 aa>5"},
		{"PRISM_PORT", "10.0.3.2", "NEIGH_TABLE Ethernet1/1:10.0.3.2 neigh=02:00:00:00:00:05", "port 77 tag 0 aa>5"},
		{"no port number", "10.0.3.2", "NEIGH_TABLE Ethernet1/2:10.0.3.2 neigh=02:00:00:00:00:05",
			"Ethernet1/2 has no P4 port number: set id in PRISM_PORT|Ethernet1/2"},
	} {
		tables := load(load(New(), aSwitch), c.change)
		tables.Ports = map[string]uint16{"Ethernet1/1": 77}
		if got := describe(tables.Resolve(netip.MustParseAddr(c.addr), Path{})); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestAServerThatAgesOutOfTheFDBKeepsItsPort(t *testing.T) {
	tables, addr := load(New(), aSwitch), netip.MustParseAddr("10.0.10.2")
	before := tables.Resolve(addr, Path{})
	load(tables, "FDB_TABLE Vlan10:02:00:00:00:00:0c")
	if got, want := describe(tables.Resolve(addr, before)), "port 12 tag 0 bb>c; ask Vlan10:10.0.10.2"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestServersShareEqualLinks(t *testing.T) {
	tables := load(load(New(), aSwitch), `
		LAG_MEMBER_TABLE PortChannel1:Ethernet20 status=enabled
		NEIGH_TABLE PortChannel1:10.0.4.2 neigh=02:00:00:00:00:06
		ROUTE_TABLE 10.9.0.0/16 nexthop=10.0.1.2,10.0.4.2 ifname=Ethernet4,PortChannel1`)
	counts := map[uint16]int{}
	for addr, i := netip.MustParseAddr("10.9.0.1"), 0; i < 1000; addr, i = addr.Next(), i+1 {
		counts[tables.Resolve(addr, Path{}).Hop.Port]++
	}
	for port, want := range map[uint16]int{4: 500, 16: 250, 20: 250} {
		if got := counts[port]; got < want*8/10 || got > want*12/10 {
			t.Errorf("port %d has %d servers, want about %d", port, got, want)
		}
	}
}

func TestEmptyMeansNoRoutingOnTheFrontPanel(t *testing.T) {
	tables := load(New(), "PORT_TABLE Ethernet0 oper_status=up\nNEIGH_TABLE eth0:10.250.0.1 neigh=02:00:00:00:00:01")
	for _, step := range []struct {
		change string
		empty  bool
	}{{"", true}, {"INTF_TABLE Ethernet0:10.0.0.1/24 scope=global", false}, {"INTF_TABLE Ethernet0:10.0.0.1/24", true}} {
		if load(tables, step.change).Empty() != step.empty {
			t.Errorf("after %q, want Empty = %v", step.change, step.empty)
		}
	}
}
