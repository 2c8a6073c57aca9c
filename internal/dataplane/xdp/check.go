package xdp

import (
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
)

// Finding is something about a port that is in Prism's way.
type Finding struct {
	Problem, Remedy string
	// Minor is set if only some traffic suffers.
	Minor bool
}

// CheckPort looks at an interface that the switch is meant to be serving.
func CheckPort(name string) (findings []Finding) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return []Finding{{Problem: fmt.Sprintf("%s: %v", name, err), Remedy: "create the interface, or take it off the list of ports"}}
	}
	ids, err := mapsOn(link)
	if err != nil {
		return []Finding{{Problem: err.Error(), Remedy: "run the check as root", Minor: true}}
	}
	switch f := unfit(link, ids != nil); {
	case f != nil:
		return []Finding{*f}
	case ids == nil:
		return []Finding{{Problem: name + " has no XDP program", Remedy: "read the switch's log, which says why"}}
	case !hasRelay(link):
		findings = append(findings, Finding{
			Problem: name + " has lost Prism's tc filter, so packets for next hops are dropped",
			Remedy:  "restart the switch, which breaks no connection",
		})
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		findings = append(findings, Finding{Problem: name + " is down", Remedy: "ip link set " + name + " up", Minor: true})
	}
	if f := oversized(link, isGeneric(link)); f != nil {
		findings = append(findings, *f)
	}
	return findings
}

// Attached returns the interfaces that have Prism's program, or one that
// cannot be examined.
func Attached() (names []string) {
	links, _ := listLinks() // what cannot be listed is not there
	for _, link := range links {
		if ids, err := mapsOn(link); ids != nil || err != nil {
			names = append(names, link.Attrs().Name)
		}
	}
	return names
}

// unfit says why the program cannot go on a link.
func unfit(link netlink.Link, hasPrism bool) *Finding {
	switch a := link.Attrs(); {
	case a.EncapType != "ether":
		return &Finding{Problem: a.Name + " is not an Ethernet interface", Remedy: "name the ports that carry the VIPs' traffic"}
	case programOn(link) != 0 && !hasPrism:
		mode := "xdp"
		if isGeneric(link) {
			mode = "xdpgeneric"
		}
		return &Finding{
			Problem: fmt.Sprintf("%s has another XDP program (id %d)", a.Name, programOn(link)),
			Remedy:  fmt.Sprintf("remove it with `ip link set %s %s off`", a.Name, mode),
		}
	}
	return nil
}

// oversized warns of the one offload that is in the way. Native XDP on a veth
// turns off the far end's segmentation offload; generic XDP does not, and the far
// end's setting cannot be seen from here.
func oversized(link netlink.Link, generic bool) *Finding {
	if !generic || link.Type() != "veth" {
		return nil
	}
	return &Finding{
		Problem: link.Attrs().Name + " is a veth with generic XDP, so its far end may send segments too long for vxlan mode",
		Remedy:  "for vxlan mode, run `ethtool -K PEER tso off gso off` on its far end",
		Minor:   true,
	}
}

func hasRelay(link netlink.Link) bool {
	filters, _ := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS) // what cannot be listed is not there
	for _, f := range filters {
		if bpf, ok := f.(*netlink.BpfFilter); ok && bpf.Priority == relayPriority {
			return true
		}
	}
	return false
}
