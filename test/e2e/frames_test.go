package e2e

import (
	"bytes"
	"net/netip"
	"os"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/prism-lb/prism/internal/lab"
)

// wire sends and receives whole frames on one of a lab's links.
type wire struct {
	r    *rig
	file *os.File
}

func (r *rig) tap(n *lab.Namespace, name string) wire {
	r.t.Helper()
	file, err := n.Tap(name)
	must(r.t, err)
	r.t.Cleanup(func() { _ = file.Close() })
	return wire{r, file}
}

func (w wire) send(frame []byte) {
	w.r.t.Helper()
	_, err := w.file.Write(frame)
	must(w.r.t, err)
}

// receive returns the next frame that contains marker.
func (w wire) receive(marker []byte) []byte {
	w.r.t.Helper()
	must(w.r.t, w.file.SetReadDeadline(time.Now().Add(lab.Patience)))
	for frame := make([]byte, 2048); ; {
		n, err := w.file.Read(frame)
		must(w.r.t, err)
		if bytes.Contains(frame[:n], marker) {
			return frame[:n]
		}
	}
}

// packet is a frame from a host to the switch, before it is serialized.
type packet struct {
	host     *lab.Host
	from, to netip.AddrPort
	vlan     uint16
	udp      bool
	tcp      layers.TCP // its ports are filled in
	payload  []byte
}

func (r *rig) frame(p packet) []byte {
	r.t.Helper()
	ethernet := &layers.Ethernet{SrcMAC: p.host.MAC(), DstMAC: lab.RouterMAC, EthernetType: layers.EthernetTypeIPv4}
	protocol := layers.IPProtocolTCP
	if p.udp {
		protocol = layers.IPProtocolUDP
	}
	src, dst := p.from.Addr().AsSlice(), p.to.Addr().AsSlice()
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 64, Protocol: protocol, SrcIP: src, DstIP: dst}
	if p.to.Addr().Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: src, DstIP: dst}
	}
	stack := []gopacket.SerializableLayer{ethernet}
	if p.vlan != 0 {
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: p.vlan, Type: ethernet.EthernetType})
		ethernet.EthernetType = layers.EthernetTypeDot1Q
	}
	if p.udp {
		udp := &layers.UDP{SrcPort: layers.UDPPort(p.from.Port()), DstPort: layers.UDPPort(p.to.Port())}
		must(r.t, udp.SetNetworkLayerForChecksum(ip))
		stack = append(stack, ip, udp)
	} else {
		p.tcp.SrcPort, p.tcp.DstPort, p.tcp.Window = layers.TCPPort(p.from.Port()), layers.TCPPort(p.to.Port()), 1000
		must(r.t, p.tcp.SetNetworkLayerForChecksum(ip))
		stack = append(stack, ip, &p.tcp)
	}
	return r.serialize(append(stack, gopacket.Payload(p.payload))...)
}

func (r *rig) serialize(stack ...gopacket.SerializableLayer) []byte {
	r.t.Helper()
	buffer := gopacket.NewSerializeBuffer()
	must(r.t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return buffer.Bytes()
}

// fragments cuts an untagged frame in two, after cut bytes of its TCP segment.
func (r *rig) fragments(frame []byte, cut int, id uint16) (pieces [2][]byte) {
	r.t.Helper()
	decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	ethernet, segment := decoded.LinkLayer().(*layers.Ethernet), decoded.NetworkLayer().LayerPayload()
	for i, part := range [][]byte{segment[:cut], segment[cut:]} {
		offset, more := uint16(i*cut/8), i == 0
		switch ip := decoded.NetworkLayer().(type) {
		case *layers.IPv4:
			if ip.Id, ip.FragOffset, ip.Flags = id, offset, 0; more {
				ip.Flags = layers.IPv4MoreFragments
			}
			pieces[i] = r.serialize(ethernet, ip, gopacket.Payload(part))
		case *layers.IPv6:
			ip.NextHeader = layers.IPProtocolIPv6Fragment
			header := &layers.IPv6Fragment{NextHeader: layers.IPProtocolTCP, FragmentOffset: offset, MoreFragments: more, Identification: uint32(id)}
			pieces[i] = r.serialize(ethernet, ip, header, gopacket.Payload(part))
		}
	}
	return pieces
}
