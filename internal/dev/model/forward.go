package model

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	ownTTL    = 64
	tunnelLen = 8 + 8 + ethernetLen // UDP, VXLAN and the inner Ethernet header
)

// tunnelMACs are pipeline.TunnelServerMAC, then the switch's.
var tunnelMACs = []byte{0x02, 0x50, 0x52, 0x49, 0x53, 0x4d, 0x02, 0x50, 0x52, 0x49, 0x53, 0x00}

func (s *Pass) forward() Outcome {
	slot := s.plane.dips.at(int(s.dip))
	d := &slot.entry
	hasHop := d.Hop.DstMAC != [6]byte{}
	isHop := hasHop || d.Mode == pipeline.VXLAN
	innerMTU := int(cmp.Or(d.TunnelMTU, pipeline.DefaultTunnelMTU)) - ipHeaderLen(d.Addr.Addr().Is6()) - tunnelLen

	switch {
	case s.dip == 0:
		s.reason = pipeline.NoServer
	case !slot.installed || d.Mode == pipeline.NAT && d.Addr.Addr().Is6() != s.ipv6:
		s.reason = pipeline.BadDIP
	case d.Mode == pipeline.NextHop && !hasHop:
		s.reason = pipeline.NoNextHop
	case isHop && s.ttl <= 1:
		s.reason = pipeline.TTLExpired
	case d.Mode == pipeline.VXLAN && s.ipLength > innerMTU:
		s.reason = pipeline.TooBig
		if !s.icmp { // no error is sent about an error
			s.tooBig(innerMTU)
			return Outcome{Verdict: Forward}
		}
	}
	if s.reason != 0 {
		return Outcome{}
	}

	s.count(&slot.traffic)
	out := Outcome{DIP: s.dip, Server: d.Addr}
	if hasHop {
		out.Verdict, s.port = Forward, d.Hop.Port
	}
	if s.frame == nil {
		return out
	}
	if isHop {
		s.stepTTL()
	}
	switch d.Mode {
	case pipeline.NAT:
		s.translate(d.Addr)
	case pipeline.VXLAN:
		s.encapsulate(d)
	}
	if hasHop {
		header := slices.Concat(d.Hop.DstMAC[:], d.Hop.SrcMAC[:])
		if d.Hop.VLAN != 0 {
			header = be.AppendUint32(header, etherVLAN<<16|uint32(d.Hop.VLAN))
		}
		s.frame = append(header, s.frame[s.l3-2:]...)
	}
	return out
}

func (s *Pass) stepTTL() {
	if ip := s.frame[s.l3:]; s.ipv6 {
		ip[7]--
	} else {
		ip[8]--
		adjust(ip[10:], 0xfeff)
	}
}

// translate makes the server's end of the connection to: the destination of a
// client's packet, and the source of a server's. In a quoted segment it is the
// other way round.
func (s *Pass) translate(to netip.AddrPort) {
	end := func(ip int, destination bool) (addr, port []byte) {
		src, dst := s.addresses(ip)
		if destination {
			return dst, s.frame[s.ports+2 : s.ports+4]
		}
		return src, s.frame[s.ports : s.ports+2]
	}
	outer, port := end(s.l3, s.side == client)
	addr := outer
	if s.icmp {
		addr, port = end(s.quoted, s.side == server)
	}
	// An error from a router on the way keeps that router's address.
	both := bytes.Equal(addr, outer)
	addrChange := replace(addr, to.Addr().AsSlice())
	portChange := replace(port, be.AppendUint16(nil, to.Port()))
	if both {
		copy(outer, addr)
		if !s.ipv6 {
			adjust(s.frame[s.l3+10:], addrChange)
		}
	}

	// The quoted segment's own checksum is left alone, as RFC 5508 allows.
	switch {
	case !s.icmp:
		adjust(s.frame[s.l4+16:], addrChange+portChange)
	case !s.ipv6:
		// In ICMP's sum, the quoted header's checksum cancels its address.
		adjust(s.frame[s.quoted+10:], addrChange)
		adjust(s.frame[s.l4+2:], portChange)
	case both:
		adjust(s.frame[s.l4+2:], 2*addrChange+portChange)
	default:
		adjust(s.frame[s.l4+2:], addrChange+portChange)
	}
}

func (s *Pass) encapsulate(d *pipeline.DIP) {
	inner := s.frame[s.l3:]
	tos := inner[1]
	if s.ipv6 {
		tos = byte(be.Uint16(inner) >> 4)
	}
	length := tunnelLen + s.ipLength
	b := be.AppendUint16(slices.Clone(s.frame[:s.l3-2]), etherType(d.Addr.Addr().Is6()))
	b = appendIP(b, d.TunnelSource, d.Addr.Addr(), tos, protoUDP, length)
	for _, word := range [...]uint16{uint16(s.hash) | 0xc000, pipeline.VXLANPort, uint16(length), 0, 0x0800, 0} {
		b = be.AppendUint16(b, word)
	}
	b = append(be.AppendUint32(b, d.VNI<<8), tunnelMACs...)
	s.frame = append(be.AppendUint16(b, etherType(s.ipv6)), inner...)
}

// tooBig turns a segment that does not fit the tunnel into the ICMP error that
// tells its sender so. It quotes the IP header, less any options, and TCP's.
func (s *Pass) tooBig(mtu int) {
	from, to := s.To.Addr(), s.From.Addr()
	ip := s.frame[s.l3 : s.l3+ipHeaderLen(s.ipv6)]
	icmp, protocol, pseudo := []byte{3, 4, 0, 0}, byte(protoICMP), uint32(0)
	if s.ipv6 {
		ip[6] = protoTCP
		icmp, protocol = []byte{2, 0, 0, 0}, protoICMPv6
		pseudo = sum(ip[8:]) + protoICMPv6 + icmpLen + ipv6Len + tcpLen
	} else {
		ip[0] = 0x45
		sealIPv4(ip)
	}
	icmp = slices.Concat(be.AppendUint32(icmp, uint32(mtu)), ip, s.frame[s.l4:s.l4+tcpLen])
	be.PutUint16(icmp[2:], checksum(pseudo+sum(icmp)))

	b := slices.Concat(s.frame[6:12], s.frame[:6], s.frame[12:s.l3])
	s.frame = append(appendIP(b, from, to, 0, protocol, len(icmp)), icmp...)
}

// appendIP appends the header of a packet that the switch itself sends.
func appendIP(b []byte, from, to netip.Addr, tos, protocol byte, payload int) []byte {
	if from.Is6() {
		b = be.AppendUint16(be.AppendUint32(b, 6<<28|uint32(tos)<<20), uint16(payload))
		return slices.Concat(b, []byte{protocol, ownTTL}, from.AsSlice(), to.AsSlice())
	}
	const dontFragment = 0x40
	ip := be.AppendUint16([]byte{0x45, tos}, uint16(ipv4Len+payload))
	ip = slices.Concat(ip, []byte{0, 0, dontFragment, 0, ownTTL, protocol, 0, 0}, from.AsSlice(), to.AsSlice())
	sealIPv4(ip)
	return append(b, ip...)
}
