package lab

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From linux/nexthop.h and linux/rtnetlink.h. The netlink package has no resilient groups.
const (
	nhaResGroup         = 12
	nhaResBucket        = 13
	groupResilient      = 1
	resBuckets          = 1
	resIdleTimer        = 2
	resUnbalancedTimer  = 3
	bucketNextHop       = 3
	rtaNextHopID        = 30
	rtmGetNextHopBucket = 118
	clockTick           = 10 * time.Millisecond
)

// ECMPBuckets is the size of an ECMP's table, which is that of a VIP's by default.
const ECMPBuckets = 1000

const groupID = 1000 // a server's next hop has the server's number

// ECMP is Linux's resilient next-hop group, as the switch's route to an IPv4
// VIP. It is what a switch offers without Prism.
type ECMP struct {
	s     *Switch
	grace time.Duration
}

// StartECMP routes vip to servers by weight. When the weights change, buckets
// that have been idle for grace move first, and after grace busy ones follow.
func (s *Switch) StartECMP(vip netip.Addr, weights Weights, grace time.Duration) (*ECMP, error) {
	// The hash covers addresses, protocol and ports, and nothing that a veth carries over from the sender.
	if err := s.Sysctl("net.ipv4.fib_multipath_hash_fields=0x37", "net.ipv4.fib_multipath_hash_policy=3"); err != nil {
		return nil, fmt.Errorf("resilient ECMP needs Linux 5.14: %w", err)
	}
	e := &ECMP{s, grace}
	for _, p := range s.ports[1:] {
		if err := s.withLink(p.name(), func(link netlink.Link) error {
			return e.replace(unix.RTM_NEWNEXTHOP, nextHopHeader(unix.AF_INET),
				u32Attr(unix.NHA_ID, p.peer.subnet), u32Attr(unix.NHA_OIF, link.Attrs().Index),
				nl.NewRtAttr(unix.NHA_GATEWAY, p.peer.Addr(IPv4).AsSlice()))
		}); err != nil {
			return nil, err
		}
	}
	if err := e.Set(weights); err != nil {
		return nil, err
	}
	route := nl.NewRtMsg()
	route.Family, route.Dst_len = unix.AF_INET, 32
	return e, e.replace(unix.RTM_NEWROUTE, route, nl.NewRtAttr(unix.RTA_DST, vip.AsSlice()), u32Attr(rtaNextHopID, groupID))
}

// Set changes the weights, which go up to 256. A server of weight zero leaves the group at once.
func (e *ECMP) Set(weights Weights) error {
	var members []byte
	for _, server := range e.s.lab.Servers {
		if w := weights[server.Name]; w > 0 {
			members = append(binary.NativeEndian.AppendUint32(members, uint32(server.subnet)), byte(w-1), 0, 0, 0)
		}
	}
	ticks := nl.Uint32Attr(uint32(e.grace / clockTick))
	resilience := nl.NewRtAttr(nhaResGroup|unix.NLA_F_NESTED, nil)
	resilience.AddRtAttr(resBuckets, nl.Uint16Attr(ECMPBuckets))
	resilience.AddRtAttr(resIdleTimer, ticks)
	resilience.AddRtAttr(resUnbalancedTimer, ticks)
	return e.replace(unix.RTM_NEWNEXTHOP, nextHopHeader(unix.AF_UNSPEC), u32Attr(unix.NHA_ID, groupID),
		nl.NewRtAttr(unix.NHA_GROUP, members), nl.NewRtAttr(unix.NHA_GROUP_TYPE, nl.Uint16Attr(groupResilient)), resilience)
}

// Buckets returns how many buckets each server has now.
func (e *ECMP) Buckets() (map[string]int, error) {
	header := nextHopHeader(unix.AF_UNSPEC)
	buckets, err := e.request(rtmGetNextHopBucket, unix.NLM_F_DUMP, header)
	if err != nil {
		return nil, err
	}
	counts := map[string]int{}
	for _, bucket := range buckets {
		if id := attribute(attribute(bucket[len(header):], nhaResBucket), bucketNextHop); len(id) == 4 {
			counts[e.s.lab.Servers[binary.NativeEndian.Uint32(id)-1].Name]++
		}
	}
	return counts, nil
}

func (e *ECMP) replace(kind int, parts ...nl.NetlinkRequestData) error {
	_, err := e.request(kind, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK, parts...)
	return err
}

func (e *ECMP) request(kind, flags int, parts ...nl.NetlinkRequestData) (replies [][]byte, err error) {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Data = parts
	if err := e.s.Do(func() error {
		replies, err = request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	}); err != nil {
		return nil, fmt.Errorf("resilient ECMP: %w", err)
	}
	return replies, nil
}

// rawHeader is a netlink message's fixed part.
type rawHeader []byte

func (h rawHeader) Len() int          { return len(h) }
func (h rawHeader) Serialize() []byte { return h }

func nextHopHeader(family byte) rawHeader { return rawHeader{0: family, 7: 0} }

func u32Attr(kind, value int) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(uint32(value))) }

// attribute returns the value of one attribute in a list, or nil.
func attribute(list []byte, kind uint16) []byte {
	attrs, _ := nl.ParseRouteAttr(list) // none, if the list is malformed
	for _, a := range attrs {
		if a.Attr.Type&^unix.NLA_F_NESTED == kind {
			return a.Value
		}
	}
	return nil
}
