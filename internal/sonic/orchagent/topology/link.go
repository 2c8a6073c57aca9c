package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// reach finds the port, tag and MACs of one next hop towards addr.
func (t *Tables) reach(via Neighbour, addr netip.Addr, before Path) Path {
	path := Path{Via: via}
	if err := t.fill(&path, addr, before); err != nil {
		return Path{Unreachable: err.Error(), Ask: path.Ask}
	}
	return path
}

func (t *Tables) fill(path *Path, addr netip.Addr, before Path) (err error) {
	name := path.Via.Interface
	link := name
	isVLAN := strings.HasPrefix(name, "Vlan")
	if parent, tag, ok := strings.Cut(name, "."); ok {
		link = longName(parent)
		if path.Hop.VLAN, err = parseTag(name, cmp.Or(t.row(interfaceTable, name)["vlan"], tag)); err != nil {
			return err
		}
	}
	if down(t.row(interfaceTable, name)) || down(t.row(vlanTable, name)) {
		return fmt.Errorf("%s is down", name)
	}
	if !isVLAN { // a dead link explains a missing neighbour, so it comes first
		if path.Hop.Port, err = t.egress(link, addr); err != nil {
			return err
		}
	}
	var known bool
	if path.Hop.DstMAC, known = t.neighbours[path.Via.Addr][name]; !known {
		path.Ask = []Neighbour{path.Via}
		return fmt.Errorf("neighbour %v on %s is not resolved", path.Via.Addr, name)
	}
	if isVLAN {
		if err := t.bridge(path, addr, before); err != nil {
			return err
		}
	}
	for _, mac := range []string{t.row(interfaceTable, name)["mac_addr"], t.row(vlanTable, name)["mac"], t.row(metadataTable, "localhost")["mac"]} {
		if path.Hop.SrcMAC, known = parseMAC(mac); known {
			return nil
		}
	}
	return errors.New("the switch has no router MAC: set mac in DEVICE_METADATA|localhost")
}

// bridge finds the port and tag of a neighbour in a VLAN.
func (t *Tables) bridge(path *Path, addr netip.Addr, before Path) (err error) {
	vlan, mac := path.Via.Interface, net.HardwareAddr(path.Hop.DstMAC[:]).String()
	if path.Bridged = t.row(fdbTable, vlan+":"+mac)["port"]; path.Bridged == "" {
		// A quiet server ages out of the FDB long before its neighbour entry does.
		// Its answer will put it back; until then it is where it was.
		path.Ask = []Neighbour{path.Via}
		if before.Via != path.Via || before.Hop.DstMAC != path.Hop.DstMAC {
			return fmt.Errorf("%s has not learned the MAC %s of %v", vlan, mac, path.Via.Addr)
		}
		path.Bridged = before.Bridged
	}
	member := t.row(vlanMemberTable, vlan+":"+path.Bridged)
	if member == nil {
		return fmt.Errorf("%s is not a member of %s", path.Bridged, vlan)
	}
	if member["tagging_mode"] == "tagged" {
		if path.Hop.VLAN, err = parseTag(vlan, strings.TrimPrefix(vlan, "Vlan")); err != nil {
			return err
		}
	}
	path.Hop.Port, err = t.egress(path.Bridged, addr)
	return err
}

// egress returns the P4 number of a port, or of a working member of a LAG.
func (t *Tables) egress(link string, addr netip.Addr) (uint16, error) {
	members := t.lagMembers[link]
	if members == nil && !strings.HasPrefix(link, "PortChannel") {
		return t.port(link)
	}
	if down(t.row(lagTable, link)) {
		return 0, fmt.Errorf("%s is down", link)
	}
	names := slices.Collect(maps.Keys(members))
	spread(names, addr, "", func(name string) string { return name })
	for _, name := range names {
		if number, err := t.port(name); err == nil && members[name] {
			return number, nil
		}
	}
	return 0, fmt.Errorf("%s has no member that is enabled and up", link)
}

func (t *Tables) port(name string) (uint16, error) {
	if down(t.row(portTable, name)) {
		return 0, fmt.Errorf("%s is down", name)
	}
	if number, ok := t.Ports[name]; ok {
		return number, nil
	}
	digits, isPort := strings.CutPrefix(name, "Ethernet")
	number, err := strconv.ParseUint(digits, 10, 16)
	if !isPort || err != nil {
		return 0, fmt.Errorf("%s has no P4 port number: set id in PRISM_PORT|%[1]s", name)
	}
	return uint16(number), nil
}

func down(row Row) bool { return row["admin_status"] == "down" || row["oper_status"] == "down" }

func parseTag(name, digits string) (uint16, error) {
	tag, err := strconv.ParseUint(digits, 10, 12)
	if err != nil {
		return 0, fmt.Errorf("%s has no valid VLAN id", name)
	}
	return uint16(tag), nil
}

// longName spells out the parent of a short subinterface name, such as Po1.10.
func longName(name string) string {
	for _, kind := range [][2]string{{"Eth", "Ethernet"}, {"Po", "PortChannel"}} {
		if rest, ok := strings.CutPrefix(name, kind[0]); ok && !strings.HasPrefix(name, kind[1]) {
			return kind[1] + rest
		}
	}
	return name
}
