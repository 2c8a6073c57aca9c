package conformance

import (
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

type packet = pipetest.Packet

// family has the addresses of the cases, each of which runs in IPv4 and in IPv6.
type family struct {
	name                        string
	client, vip, server, second netip.AddrPort
	router, tunnelSource        netip.Addr
	ipHeader                    int
}

var (
	end  = netip.MustParseAddrPort
	addr = netip.MustParseAddr

	ipv4 = family{"IPv4", end("192.0.2.7:41000"), end("10.200.0.1:80"), end("10.0.1.2:8080"), end("10.0.2.2:80"),
		addr("198.51.100.1"), addr("10.255.0.1"), 20}
	ipv6 = family{"IPv6", end("[2001:db8:c::7]:41000"), end("[fd00:200::1]:80"), end("[fd00:1::2]:8080"), end("[fd00:2::2]:80"),
		addr("2001:db8:f::1"), addr("fd00:255::1"), 40}
	families = []family{ipv4, ipv6}

	hop       = pipeline.Hop{Port: outPort, SrcMAC: [6]byte{2, 0, 0, 0, 1, 1}, DstMAC: [6]byte{2, 0, 0, 0, 1, 2}}
	taggedHop = pipeline.Hop{Port: outPort, VLAN: 4000, SrcMAC: hop.SrcMAC, DstMAC: hop.DstMAC}
	backHop   = pipeline.Hop{Port: inPort, SrcMAC: pipetest.RouterMAC, DstMAC: pipetest.SenderMAC}
)

// The VIP has one bin. The ids are the largest, to use every bit of their fields.
const (
	theVIP    = 4095
	theBin    = pipeline.MaxBins - 1
	theDIP    = 65535
	secondDIP = 2
)

func (f family) other() family {
	if f == ipv4 {
		return ipv6
	}
	return ipv4
}

// fromPort returns the family with another port of the client's.
func (f family) fromPort(port uint16) family {
	f.client = netip.AddrPortFrom(f.client.Addr(), port)
	return f
}

func (f family) sig() pipeline.Signature { return pipeline.Sign(theVIP, f.client) }

func (f family) vipEntry() pipeline.VIP {
	return pipeline.VIP{Addr: f.vip, ID: theVIP, BinBase: theBin, BinCount: 1}
}

func (f family) dip(mode pipeline.Mode, h pipeline.Hop) pipeline.DIP {
	d := pipeline.DIP{ID: theDIP, VIP: theVIP, Mode: mode, Addr: f.server, Hop: h}
	if mode == pipeline.VXLAN {
		d.VNI, d.TunnelSource = 0xabcdef, f.tunnelSource
	}
	return d
}

// pool returns the entries of the VIP with d behind its bin, a second NAT server
// that has no bin, and any more.
func (f family) pool(d pipeline.DIP, more ...pipeline.Entry) []pipeline.Entry {
	back := pipeline.Return{From: f.vip, VIPAddr: f.vip, VIP: theVIP, BinBase: theBin, BinCount: 1}
	if d.Mode == pipeline.NAT {
		back.From, back.DIP = f.server, d.ID
	}
	return append([]pipeline.Entry{
		f.vipEntry(), back, d, pipeline.Bin{ID: theBin, DIP: theDIP},
		pipeline.DIP{ID: secondDIP, VIP: theVIP, Addr: f.second},
	}, more...)
}

func (f family) nat(more ...pipeline.Entry) []pipeline.Entry {
	return f.pool(f.dip(pipeline.NAT, pipeline.Hop{}), more...)
}

func (f family) request(flags string) packet { return packet{From: f.client, To: f.vip, Flags: flags} }
func (f family) reply(flags string) packet   { return packet{From: f.server, To: f.client, Flags: flags} }

func (f family) event(kind pipeline.Kind, dip pipeline.DIPID, number uint32) pipeline.Event {
	return pipeline.Event{Sig: f.sig(), Bin: theBin, Kind: kind, DIP: dip, Number: number}
}

func to(p packet, a netip.AddrPort) packet   { return p.With(func(p *packet) { p.To = a }) }
func from(p packet, a netip.AddrPort) packet { return p.With(func(p *packet) { p.From = a }) }
func withTTL(p packet, ttl uint8) packet     { return p.With(func(p *packet) { p.TTL = ttl }) }
func withData(p packet, n int) packet        { return p.With(func(p *packet) { p.Data = n }) }
func withOptions(p packet, n ...int) packet  { return p.With(func(p *packet) { p.Options = n }) }

// patched returns a copy of a frame with bytes replaced at an offset.
func patched(frame []byte, at int, b ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], b)
	return frame
}

func list[T any](items ...T) []T { return items }

func frames(packets ...packet) (all [][]byte) {
	for _, p := range packets {
		all = append(all, p.Frame())
	}
	return all
}

// fixed and via are where frames should come out.
func fixed(frames ...[]byte) (out []output) {
	for _, frame := range frames {
		out = append(out, output{true, inPort, string(frame)})
	}
	return out
}

func routed(packets ...packet) []output { return fixed(frames(packets...)...) }

func via(h pipeline.Hop, p packet) []output { return list(output{false, h.Port, string(p.Via(h))}) }

// untouched and dropped are whole steps.
func untouched(in ...[]byte) step { return step{in: in, out: fixed(in...)} }

func passed(reason pipeline.Reason, in ...[]byte) step {
	s := dropped(reason, in...)
	s.out = fixed(in...)
	return s
}

func dropped(reason pipeline.Reason, in ...[]byte) step {
	return step{in: in, reasons: slices.Repeat(list(reason), len(in))}
}
