package pipetest

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// The MAC addresses of a frame as it comes in.
var (
	SenderMAC = [6]byte{2, 0, 0, 0, 0, 1}
	RouterMAC = [6]byte{2, 0, 0, 0, 0, 2}
)

// Packet describes an IP packet. Its lengths and checksums are worked out from
// scratch, by a library, so it can say what a data plane should have made.
type Packet struct {
	From, To netip.AddrPort
	TTL      uint8 // 0 is 64
	TOS      uint8
	// Options has the length of each IPv6 option header; IPv4's are added up.
	Options []int
	// Fragment is the offset in units of 8 bytes; with More, it makes a fragment.
	Fragment uint16
	More     bool
	// Whole sets IPv4's Don't Fragment, as the switch does in its own packets.
	Whole bool

	// The payload is TCP with these flags (letters of "FSRPAEC") and Data bytes...
	Flags string
	Data  int
	// ...unless it is given here. An ICMP message gets its checksum.
	Protocol layers.IPProtocol
	Payload  []gopacket.SerializableLayer
}

// With returns the packet as changed by edit.
func (p Packet) With(edit func(*Packet)) Packet {
	edit(&p)
	return p
}

func (p Packet) is6() bool { return p.From.Addr().Is6() }

func serialize(all ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...); err != nil {
		panic(err)
	}
	return buf.Bytes()
}

// Bytes returns the packet from its IP header on.
func (p Packet) Bytes() []byte {
	protocol, payload := p.Protocol, p.Payload
	if payload == nil {
		has := func(flag string) bool { return strings.Contains(p.Flags, flag) }
		data := make([]byte, p.Data)
		for i := range data {
			data[i] = byte(i*7 + 1)
		}
		protocol, payload = layers.IPProtocolTCP, []gopacket.SerializableLayer{&layers.TCP{
			SrcPort: layers.TCPPort(p.From.Port()), DstPort: layers.TCPPort(p.To.Port()), Seq: 0x01020304, Window: 1000,
			FIN: has("F"), SYN: has("S"), RST: has("R"), PSH: has("P"), ACK: has("A"), ECE: has("E"), CWR: has("C"),
		}, gopacket.Payload(data)}
	}
	ip, extensions := p.header(protocol)
	if l, ok := payload[0].(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}); ok {
		_ = l.SetNetworkLayerForChecksum(ip.(gopacket.NetworkLayer)) // it is IP
	}
	return serialize(append([]gopacket.SerializableLayer{ip, gopacket.Payload(extensions)}, payload...)...)
}

func (p Packet) header(protocol layers.IPProtocol) (_ gopacket.SerializableLayer, extensions []byte) {
	from, to, ttl := p.From.Addr().AsSlice(), p.To.Addr().AsSlice(), cmp.Or(p.TTL, 64)
	if !p.is6() {
		ip := &layers.IPv4{Version: 4, TOS: p.TOS, TTL: ttl, Protocol: protocol, SrcIP: from, DstIP: to, FragOffset: p.Fragment}
		if p.More {
			ip.Flags = layers.IPv4MoreFragments
		} else if p.Whole {
			ip.Flags = layers.IPv4DontFragment
		}
		for _, length := range p.Options {
			ip.Options = append(ip.Options, slices.Repeat([]layers.IPv4Option{{OptionType: 1}}, length)...)
		}
		return ip, nil
	}
	if p.More || p.Fragment != 0 {
		extensions = binary.BigEndian.AppendUint16([]byte{byte(protocol), 0}, p.Fragment<<3)
		if p.More {
			extensions[3] |= 1
		}
		protocol, extensions = layers.IPProtocolIPv6Fragment, append(extensions, 0, 0, 0, 1)
	}
	for _, length := range slices.Backward(p.Options) {
		extensions = slices.Concat([]byte{byte(protocol), byte(length/8 - 1)}, make([]byte, length-2), extensions)
		protocol = layers.IPProtocolIPv6Destination
	}
	return &layers.IPv6{Version: 6, TrafficClass: p.TOS, HopLimit: ttl, NextHeader: protocol, SrcIP: from, DstIP: to}, extensions
}

// Frame returns the packet as it comes in, untagged.
func (p Packet) Frame() []byte { return p.Tagged(0) }

// Tagged returns the packet as it comes in on a VLAN.
func (p Packet) Tagged(vlan uint16) []byte {
	return p.Via(pipeline.Hop{SrcMAC: SenderMAC, DstMAC: RouterMAC, VLAN: vlan})
}

// Via returns the packet in a frame for a hop.
func (p Packet) Via(hop pipeline.Hop) []byte {
	frame := slices.Concat(hop.DstMAC[:], hop.SrcMAC[:])
	if hop.VLAN != 0 {
		frame = binary.BigEndian.AppendUint32(frame, uint32(layers.EthernetTypeDot1Q)<<16|uint32(hop.VLAN))
	}
	kind := layers.EthernetTypeIPv4
	if p.is6() {
		kind = layers.EthernetTypeIPv6
	}
	return append(binary.BigEndian.AppendUint16(frame, uint16(kind)), p.Bytes()...)
}

// ICMP returns a message of a type, with the rest of its header and a body.
func ICMP(from, to netip.Addr, kind, code uint8, rest uint32, body []byte) Packet {
	p := Packet{From: netip.AddrPortFrom(from, 0), To: netip.AddrPortFrom(to, 0)}
	if from.Is6() {
		p.Protocol, p.Payload = layers.IPProtocolICMPv6, []gopacket.SerializableLayer{
			&layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, code)},
			gopacket.Payload(append(binary.BigEndian.AppendUint32(nil, rest), body...)),
		}
	} else {
		p.Protocol, p.Payload = layers.IPProtocolICMPv4, []gopacket.SerializableLayer{
			&layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(kind, code), Id: uint16(rest >> 16), Seq: uint16(rest)},
			gopacket.Payload(body),
		}
	}
	return p
}

// TooBig returns a router's error about a segment. It quotes as far as TCP's sequence number.
func TooBig(router netip.Addr, about Packet) Packet {
	quote := about.Bytes()
	return tooBig(router, about, 1280, quote[:len(quote)-about.Data-12])
}

// Refusal returns the switch's own error about a segment that does not fit.
func Refusal(about Packet, mtu uint32) Packet {
	quote := about.Bytes()
	return tooBig(about.To.Addr(), about, mtu, quote[:len(quote)-about.Data]).With(func(p *Packet) { p.Whole = true })
}

func tooBig(from netip.Addr, about Packet, mtu uint32, quote []byte) Packet {
	if about.is6() {
		return ICMP(from, about.From.Addr(), layers.ICMPv6TypePacketTooBig, 0, mtu, quote)
	}
	return ICMP(from, about.From.Addr(), layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodeFragmentationNeeded, mtu, quote)
}

// Tunnel returns the VXLAN packet that carries a connection's packet to a server.
func Tunnel(d pipeline.DIP, sig pipeline.Signature, inner Packet) Packet {
	serverMAC, _ := net.ParseMAC(pipeline.TunnelServerMAC)
	frame := inner.Via(pipeline.Hop{DstMAC: [6]byte(serverMAC), SrcMAC: [6]byte(append(serverMAC[:5:5], 0))})
	udp := binary.BigEndian.AppendUint32(nil, (sig.Hash()|0xc000)<<16|pipeline.VXLANPort)
	udp = binary.BigEndian.AppendUint32(udp, uint32(16+len(frame))<<16) // and no checksum
	return Packet{
		From: netip.AddrPortFrom(d.TunnelSource, 0), To: d.Addr, TOS: inner.TOS, Whole: true, Protocol: layers.IPProtocolUDP,
		Payload: []gopacket.SerializableLayer{gopacket.Payload(udp), &layers.VXLAN{ValidIDFlag: true, VNI: d.VNI}, gopacket.Payload(frame)},
	}
}
