package model

import (
	"encoding/binary"
	"net/netip"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

var be = binary.BigEndian

const (
	etherIPv4 = 0x0800
	etherVLAN = 0x8100
	etherIPv6 = 0x86dd

	protoHopByHop    = 0
	protoICMP        = 1
	protoTCP         = 6
	protoUDP         = 17
	protoRouting     = 43
	protoFragment    = 44
	protoAuth        = 51
	protoICMPv6      = 58
	protoDestOptions = 60

	ethernetLen = 14
	vlanLen     = 4
	ipv4Len     = 20
	ipv6Len     = 40
	icmpLen     = 8
	tcpLen      = 20

	maxOptionHeaders = 2
	maxOptionsLen    = 256
)

// packet is what the parse stage finds.
type packet struct {
	// Segment has the ends as a segment that travels this packet's way would
	// name them: those of a quoted segment are swapped.
	Segment
	frame    []byte // nil for a bare segment
	length   int    // of the frame, as it came in
	ipLength int
	ttl      uint8

	l3, l4, quoted, ports int // offsets in the frame
	ipv6, icmp            bool

	// readable is set if the ends are known; only then can the packet be ours.
	readable bool
	// flaw is the reason to drop the packet, should it be ours.
	flaw   pipeline.Reason
	reason pipeline.Reason
}

func parse(frame []byte) packet {
	k := packet{frame: frame, length: len(frame), l3: ethernetLen}
	if k.has(ethernetLen) && be.Uint16(frame[12:]) == etherVLAN {
		k.l3 += vlanLen
	}
	if !k.has(k.l3) {
		return k
	}
	switch be.Uint16(frame[k.l3-2:]) {
	case etherIPv4:
		k.parseIPv4()
	case etherIPv6:
		k.ipv6 = true
		k.parseIPv6()
	}
	return k
}

// sound notes a header that is not, and returns ok.
func (k *packet) sound(ok bool) bool {
	if !ok {
		k.reason = pipeline.PassedUnreadable
	}
	return ok
}

func (k *packet) has(end int) bool { return k.sound(end <= len(k.frame)) }

// ipHeader returns the IP header at an offset, with any IPv4 options, or nil.
func (k *packet) ipHeader(at int) []byte {
	size := ipHeaderLen(k.ipv6)
	if !k.has(at + size) {
		return nil
	}
	first := k.frame[at]
	if !k.ipv6 {
		size = int(first&0xf) * 4
	}
	if !k.sound(k.ipv6 && first>>4 == 6 || !k.ipv6 && first>>4 == 4 && size >= ipv4Len) || !k.has(at+size) {
		return nil
	}
	return k.frame[at : at+size]
}

// addresses returns the source and destination of the IP header at an offset, in place.
func (k *packet) addresses(at int) (src, dst []byte) {
	if k.ipv6 {
		return k.frame[at+8 : at+24], k.frame[at+24 : at+40]
	}
	return k.frame[at+12 : at+16], k.frame[at+16 : at+20]
}

func (k *packet) parseIPv4() {
	if ip := k.ipHeader(k.l3); ip != nil {
		k.l4, k.ipLength, k.ttl = k.l3+len(ip), int(be.Uint16(ip[2:])), ip[8]
		if ip[6]&0x20 != 0 {
			k.flaw = pipeline.Fragment
		}
		k.parseTransport(ip[9], be.Uint16(ip[6:])&0x1fff != 0)
	}
}

func (k *packet) parseIPv6() {
	ip := k.ipHeader(k.l3)
	if ip == nil {
		return
	}
	k.l4, k.ipLength, k.ttl = k.l3+ipv6Len, int(be.Uint16(ip[4:]))+ipv6Len, ip[7]
	next, later := ip[6], false
	for n := 0; n < maxOptionHeaders && (next == protoHopByHop || next == protoDestOptions); n++ {
		if !k.has(k.l4 + 2) {
			return
		}
		size := (int(k.frame[k.l4+1]) + 1) * 8
		if !k.sound(size <= maxOptionsLen) || !k.has(k.l4+size) {
			return
		}
		next, k.l4 = k.frame[k.l4], k.l4+size
	}
	if next == protoFragment {
		if !k.has(k.l4 + 8) {
			return
		}
		next, later = k.frame[k.l4], be.Uint16(k.frame[k.l4+2:])>>3 != 0
		k.l4, k.flaw = k.l4+8, pipeline.Fragment
	}
	switch next {
	case protoHopByHop, protoDestOptions, protoRouting, protoAuth:
		k.reason = pipeline.PassedExtensionHeader
	default:
		k.parseTransport(next, later)
	}
}

func (k *packet) parseTransport(protocol byte, laterFragment bool) {
	switch {
	case laterFragment && protocol == protoTCP:
		k.reason = pipeline.PassedFragment
	case laterFragment:
	case protocol == protoTCP:
		k.parseTCP()
	case protocol == protoICMP && !k.ipv6, protocol == protoICMPv6 && k.ipv6:
		k.parseICMP()
	}
}

// parsePorts reads the ends of the segment whose IP header and ports are at these offsets.
func (k *packet) parsePorts(ip, ports int) bool {
	end := k.l3 + k.ipLength
	if !k.has(ports+4) || !k.sound(ports+4 <= end) {
		return false
	}
	src, dst := k.addresses(ip)
	k.From = netip.AddrPortFrom(address(src), be.Uint16(k.frame[ports:]))
	k.To = netip.AddrPortFrom(address(dst), be.Uint16(k.frame[ports+2:]))
	k.ports, k.readable = ports, true
	if k.flaw == 0 && end > len(k.frame) {
		k.flaw = pipeline.Truncated
	}
	return true
}

func (k *packet) parseTCP() {
	if !k.parsePorts(k.l3, k.l4) || k.flaw != 0 {
		return
	}
	tcp := k.frame[k.l4 : k.l3+k.ipLength]
	if len(tcp) < tcpLen {
		k.flaw = pipeline.Truncated
	} else if size := int(tcp[12]>>4) * 4; size < tcpLen || size > len(tcp) {
		k.flaw = pipeline.Malformed
	} else {
		k.Seq, k.Flags = be.Uint32(tcp[4:]), Flags(tcp[13])
	}
}

func (k *packet) parseICMP() {
	k.icmp, k.quoted = true, k.l4+icmpLen
	if !k.has(k.quoted) || !isError(k.ipv6, k.frame[k.l4]) {
		return
	}
	ip := k.ipHeader(k.quoted)
	if ip == nil || k.ipv6 && ip[6] != protoTCP || !k.ipv6 && (ip[9] != protoTCP || be.Uint16(ip[6:])&0x1fff != 0) {
		return
	}
	if k.parsePorts(k.quoted, k.quoted+len(ip)) {
		// An error goes to the sender of what it quotes, or it is not ours.
		_, dst := k.addresses(k.l3)
		k.From, k.To = k.To, k.From
		k.readable = k.To.Addr() == address(dst)
	}
}

func isError(ipv6 bool, icmpType byte) bool {
	if ipv6 {
		return icmpType >= 1 && icmpType <= 4
	}
	return icmpType == 3 || icmpType == 11 || icmpType == 12
}

func address(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func ipHeaderLen(ipv6 bool) int {
	if ipv6 {
		return ipv6Len
	}
	return ipv4Len
}

func etherType(ipv6 bool) uint16 {
	if ipv6 {
		return etherIPv6
	}
	return etherIPv4
}
