// Package topology works out the first hop towards an address from a copy of
// SONiC's tables. It does no I/O.
package topology

import (
	"net"
	"net/netip"
	"slices"
	"strings"
)

// Row is a Redis hash. A nil Row is one that does not exist.
type Row = map[string]string

// The tables that are read. Routes are set apart, because a switch can have a million.
const (
	RouteTable = "ROUTE_TABLE"

	groupTable      = "NEXTHOP_GROUP_TABLE"
	neighbourTable  = "NEIGH_TABLE"
	interfaceTable  = "INTF_TABLE"
	portTable       = "PORT_TABLE"
	lagTable        = "LAG_TABLE"
	lagMemberTable  = "LAG_MEMBER_TABLE"
	vlanTable       = "VLAN_TABLE"
	vlanMemberTable = "VLAN_MEMBER_TABLE"
	fdbTable        = "FDB_TABLE"
	metadataTable   = "DEVICE_METADATA"
)

// The tables of each database that Set takes, but for RouteTable.
var (
	ApplTables   = []string{groupTable, neighbourTable, interfaceTable, portTable, lagTable, lagMemberTable, vlanTable, vlanMemberTable}
	StateTables  = []string{fdbTable}
	ConfigTables = []string{metadataTable}
)

// MAC is an Ethernet address.
type MAC = [6]byte

// Neighbour is an address on an interface.
type Neighbour struct {
	Interface string
	Addr      netip.Addr
}

// String returns the neighbour's key in SONiC's tables.
func (n Neighbour) String() string { return n.Interface + ":" + n.Addr.String() }

// Tables is a copy of the rows that decide next hops.
type Tables struct {
	// Ports has the P4 port numbers that are not the number in the port's name.
	Ports map[string]uint16

	rows       map[rowKey]Row // what needs no index
	routes     index[netip.Prefix, Row]
	subnets    index[netip.Prefix, netip.Addr] // the switch's addresses, by subnet and row key
	neighbours index[netip.Addr, MAC]          // by address and interface
	lagMembers index[string, bool]             // whether enabled, by LAG and port
	lengths    [129]bool                       // the prefix lengths that have been seen
}

type rowKey struct{ table, key string }

// index is a map of maps that keeps no empty one.
type index[K comparable, V any] map[K]map[string]V

func (x index[K, V]) set(k K, name string, v V, present bool) {
	if !present {
		if delete(x[k], name); len(x[k]) == 0 {
			delete(x, k)
		}
		return
	}
	if x[k] == nil {
		x[k] = map[string]V{}
	}
	x[k][name] = v
}

// New returns empty Tables.
func New() *Tables {
	return &Tables{
		rows:       map[rowKey]Row{},
		routes:     index[netip.Prefix, Row]{},
		subnets:    index[netip.Prefix, netip.Addr]{},
		neighbours: index[netip.Addr, MAC]{},
		lagMembers: index[string, bool]{},
	}
}

// Set replaces a row, or removes it. A row that cannot be read counts as absent.
func (t *Tables) Set(table, key string, row Row) {
	name, rest, compound := strings.Cut(key, ":")
	switch {
	case table == RouteTable:
		if prefix, ok := ParseRouteKey(key); ok {
			t.routes.set(prefix, key, row, row != nil && !management(row["ifname"]))
			t.lengths[prefix.Bits()] = true
		}
	case table == interfaceTable && compound:
		if prefix, err := netip.ParsePrefix(rest); err == nil && !management(name) {
			t.subnets.set(prefix.Masked(), key, prefix.Addr(), row != nil)
			t.lengths[prefix.Bits()] = true
		}
	case table == neighbourTable:
		if addr, err := netip.ParseAddr(rest); err == nil && !management(name) {
			mac, ok := parseMAC(row["neigh"])
			t.neighbours.set(addr, name, mac, ok)
		}
	case table == lagMemberTable:
		t.lagMembers.set(name, rest, row["status"] == "enabled", row != nil)
	default:
		if table == fdbTable {
			key = name + ":" + strings.ToLower(rest)
		}
		if row == nil {
			delete(t.rows, rowKey{table, key})
		} else {
			t.rows[rowKey{table, key}] = row
		}
	}
}

func (t *Tables) row(table, key string) Row { return t.rows[rowKey{table, key}] }

// Empty reports that nothing publishes routing here, as on a plain Linux host.
func (t *Tables) Empty() bool { return len(t.routes)+len(t.subnets)+len(t.neighbours) == 0 }

// Addresses returns the switch's own addresses, in no order.
func (t *Tables) Addresses() []netip.Addr {
	var addrs []netip.Addr
	for _, subnet := range t.subnets {
		for _, addr := range subnet {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// ParseRouteKey reads the key of a route in the default VRF. A host route may
// come without its length.
func ParseRouteKey(key string) (netip.Prefix, bool) {
	if strings.Contains(key, "/") {
		prefix, err := netip.ParsePrefix(key)
		return prefix.Masked(), err == nil
	}
	addr, err := netip.ParseAddr(key)
	return netip.PrefixFrom(addr, addr.BitLen()), err == nil
}

// management reports an interface that is not on the front panel. orchagent
// leaves what is on those out of the ASIC too.
func management(name string) bool {
	return slices.Contains([]string{"eth0", "docker0", "usb0", "eth1-midplane"}, name)
}

// parseMAC refuses all zeros, which SONiC writes for "none".
func parseMAC(s string) (MAC, bool) {
	mac, err := net.ParseMAC(s)
	if err != nil || len(mac) != len(MAC{}) {
		return MAC{}, false
	}
	return MAC(mac), MAC(mac) != MAC{}
}
