package topology

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Path is the way to an address.
type Path struct {
	// Unreachable says why there is none. The next three fields are then zero.
	Unreachable string
	Hop         pipeline.Hop
	Via         Neighbour
	// Bridged is the port or LAG on which a VLAN has learned the neighbour.
	Bridged string
	// Bits is the length of the route's prefix.
	Bits int
	// Ask has the neighbours that SONiC should be asked to find.
	Ask []Neighbour
}

// Resolve finds the path to addr. The one it had before, if any, is kept where
// it is as good as another.
func (t *Tables) Resolve(addr netip.Addr, before Path) Path {
	vias, bits, err := t.nextHops(addr)
	if err != nil {
		return Path{Unreachable: err.Error()}
	}
	spread(vias, addr, before.Via, Neighbour.String)
	var failed Path
	for _, via := range vias {
		path := t.reach(via, addr, before)
		if path.Unreachable == "" {
			path.Bits = bits
			return path
		}
		failed.Unreachable = cmp.Or(failed.Unreachable, path.Unreachable)
		failed.Ask = append(failed.Ask, path.Ask...)
	}
	return failed
}

// nextHops does the longest-prefix match. As in the ASIC, an interface's subnet
// is a route, and a neighbour is a host route.
func (t *Tables) nextHops(addr netip.Addr) (vias []Neighbour, bits int, err error) {
	for bits = addr.BitLen(); bits >= 0; bits-- {
		if !t.lengths[bits] && bits != addr.BitLen() {
			continue
		}
		prefix, _ := addr.Prefix(bits)
		for key, own := range t.subnets[prefix] {
			name, _, _ := strings.Cut(key, ":")
			if t.inDefaultVRF(name) {
				if own == addr {
					return nil, 0, fmt.Errorf("%v is the switch's own address on %s", addr, name)
				}
				vias = append(vias, Neighbour{name, addr})
			}
		}
		if routes := t.routes[prefix]; vias == nil && routes != nil {
			vias, err = t.follow(routes[slices.Min(slices.Collect(maps.Keys(routes)))], prefix, addr)
			return vias, bits, err
		}
		if vias == nil && prefix.IsSingleIP() {
			for name := range t.neighbours[addr] {
				if t.inDefaultVRF(name) {
					vias = append(vias, Neighbour{name, addr})
				}
			}
		}
		if vias != nil {
			return vias, bits, nil
		}
	}
	return nil, 0, fmt.Errorf("no route to %v through a front-panel port", addr)
}

func (t *Tables) inDefaultVRF(name string) bool {
	row := t.row(interfaceTable, name)
	return (row["vrf_name"] == "" || row["vrf_name"] == "default") && row["vnet_name"] == ""
}

// follow lists a route's next hops.
func (t *Tables) follow(route Row, prefix netip.Prefix, addr netip.Addr) ([]Neighbour, error) {
	if route["blackhole"] == "true" {
		return nil, fmt.Errorf("route %v is a blackhole", prefix)
	}
	if route["vni_label"] != "" || route["segment"] != "" {
		return nil, fmt.Errorf("route %v leads into a tunnel", prefix)
	}
	rows := []Row{route}
	if id := route["nexthop_group"]; id != "" {
		group := t.row(groupTable, id)
		if group == nil {
			return nil, fmt.Errorf("route %v uses next-hop group %s, which does not exist", prefix, id)
		}
		rows = []Row{group}
		if members := group["nexthop_group"]; members != "" {
			rows = nil
			for member := range strings.SplitSeq(members, ",") {
				rows = append(rows, t.row(groupTable, member))
			}
		}
	}
	var vias []Neighbour
	for _, row := range rows {
		gateways := strings.Split(row["nexthop"], ",")
		for i, name := range strings.Split(row["ifname"], ",") {
			via := Neighbour{name, addr}
			if i < len(gateways) && gateways[i] != "" {
				gateway, err := netip.ParseAddr(gateways[i])
				if err != nil {
					continue
				}
				if !gateway.IsUnspecified() {
					via.Addr = gateway
				}
			}
			if name != "" && !management(name) {
				vias = append(vias, via)
			}
		}
	}
	if vias == nil {
		return nil, fmt.Errorf("route %v has no next hop on a front-panel port", prefix)
	}
	return vias, nil
}

// spread orders equal choices: first the one in use, then by a hash that differs
// from address to address, so that servers share the links.
func spread[T comparable](choices []T, addr netip.Addr, inUse T, name func(T) string) {
	rank := func(choice T) uint64 {
		if choice == inUse {
			return 0
		}
		// A CRC is linear: without the multiplication, most addresses would agree.
		sum := crc32.ChecksumIEEE(append(addr.AsSlice(), name(choice)...))
		return uint64(sum)*0x9e3779b97f4a7c15 | 1
	}
	slices.SortFunc(choices, func(a, b T) int { return cmp.Compare(rank(a), rank(b)) })
}
