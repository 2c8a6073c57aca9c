package conformance

import (
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// cases is the table of packets that every data plane must pass.
func cases(f family, has pipeline.Features) []packetCase {
	all := slices.Concat(learning(f), moving(f), forwarding(f), icmpErrors(f), oddPackets(f))
	if has.Lease {
		all = append(all, lapse(f))
	}
	return all
}

func learning(f family) []packetCase {
	syn, ack, fin, rst := f.request("S"), f.request("A"), f.request("FA"), f.request("R")
	request := func(p packet, events ...pipeline.Event) step {
		return step{in: frames(p), out: routed(to(p, f.server)), events: events}
	}
	reply := func(p packet, events ...pipeline.Event) step {
		return step{in: frames(p), out: routed(from(p, f.vip)), events: events}
	}
	direct := from(f.reply("SA"), f.vip)
	closed := f.vipEntry()
	closed.Closed = true
	a, b := f.fromPort(1), f.fromPort(2)

	return []packetCase{
		{"a connection's life under NAT", f.nat(), list(
			request(syn, f.event(pipeline.SYN, theDIP, 0)),
			request(syn, f.event(pipeline.SYN, theDIP, 1)),
			reply(f.reply("SA"), f.event(pipeline.SYNACK, theDIP, 0)),
			request(withData(ack, 1001)),
			reply(withData(f.reply("PA"), 1400)),
			request(fin, f.event(pipeline.ClientFIN, theDIP, 1)),
			reply(f.reply("FA"), f.event(pipeline.ServerFIN, theDIP, 2)),
			request(rst, f.event(pipeline.ClientRST, theDIP, 3)),
			reply(f.reply("RA"), f.event(pipeline.ServerRST, theDIP, 4)),
		)},
		{"ECN flags and data in a SYN", f.nat(), list(
			request(withData(f.request("SEC"), 100), f.event(pipeline.SYN, theDIP, 0)),
		)},
		{"a RST outranks other flags, and a client's SYN-ACK opens nothing", f.nat(), list(
			request(f.request("SFR"), f.event(pipeline.ClientRST, theDIP, 0)),
			request(f.request("SA")),
			reply(f.reply("S")),
		)},
		{"a reply from the VIP is only learned from", f.pool(f.dip(pipeline.NextHop, hop)), list(
			step{in: frames(direct), out: routed(direct), events: list(f.event(pipeline.SYNACK, 0, 0))},
			untouched(direct.With(func(p *packet) { p.More = true }).Frame()),
		)},
		{"nat_exempt", f.nat(pipeline.Exempt{Prefix: netip.PrefixFrom(f.router, 24+f.ipHeader/40*24).Masked()}), list(
			untouched(to(f.reply("SA"), netip.AddrPortFrom(f.router, 1)).Frame()),
			reply(f.reply("A")),
		)},
		{"nat_exempt of the whole other family", f.nat(pipeline.Exempt{Prefix: netip.PrefixFrom(f.other().router, 0).Masked()}), list(
			reply(f.reply("A")),
		)},
		{"a closed VIP turns away only SYNs", f.nat(), list(
			step{modify: list[pipeline.Entry](closed), in: frames(syn), reasons: list(pipeline.VIPClosed)},
			request(ack),
		)},
		{"the SYN meter", f.nat(pipeline.SYNLimit{VIP: theVIP, Rate: 1}), list(step{
			in: frames(syn, syn, syn, ack), out: routed(to(syn, f.server), to(ack, f.server)),
			events: list(f.event(pipeline.SYN, theDIP, 0)), reasons: list(pipeline.SYNRateLimit, pipeline.SYNRateLimit),
		})},
		{"relearning", f.nat(), list(
			step{
				modify: list[pipeline.Entry](pipeline.Bin{ID: theBin, DIP: theDIP, Relearn: true}),
				in:     slices.Repeat(frames(a.request("A")), 3), out: slices.Repeat(routed(to(a.request("A"), f.server)), 3),
				events: list(a.event(pipeline.Data, theDIP, 0)),
			},
			step{
				in:  slices.Concat(frames(b.request("S"), b.request("S")), slices.Repeat(frames(b.request("A")), 3)),
				out: slices.Concat(slices.Repeat(routed(to(b.request("S"), f.server)), 2), slices.Repeat(routed(to(b.request("A"), f.server)), 3)),
				events: list(b.event(pipeline.SYN, theDIP, 0), b.event(pipeline.SYN, theDIP, 1),
					b.event(pipeline.Handshake, theDIP, 1<<pipeline.HandshakeBits|1), b.event(pipeline.Data, theDIP, 2)),
			},
			reply(f.reply("A")),
		)},
	}
}

func moving(f family) []packetCase {
	syn, ack := withData(f.request("S"), 33), f.request("A")
	bin := func(dip pipeline.DIPID, hold bool) []pipeline.Entry {
		return list[pipeline.Entry](pipeline.Bin{ID: theBin, DIP: dip, Hold: hold})
	}
	held := func(s step, dip pipeline.DIPID, number uint32) step {
		s.events, s.held = list(f.event(pipeline.HeldSYN, dip, number)), frames(syn)
		return s
	}
	tunnel := f.dip(pipeline.VXLAN, taggedHop)

	return []packetCase{
		{"hold, rewrite and release", f.nat(), list(
			held(step{modify: bin(theDIP, true), in: frames(syn)}, theDIP, 0),
			step{in: frames(ack), out: routed(to(ack, f.server))},
			held(step{release: true}, theDIP, 1),
			step{modify: bin(secondDIP, false), release: true, out: routed(to(syn, f.second)), events: list(f.event(pipeline.SYN, secondDIP, 2))},
		)},
		{"a released SYN skips the meter, and can take a tunnel", f.pool(tunnel, pipeline.SYNLimit{VIP: theVIP, Rate: 1}), list(
			held(step{modify: bin(theDIP, true), in: frames(syn)}, theDIP, 0),
			step{
				modify: bin(theDIP, false), release: true,
				out: via(taggedHop, pipetest.Tunnel(tunnel, f.sig(), withTTL(syn, 63))), events: list(f.event(pipeline.SYN, theDIP, 1)),
			},
		)},
		{"a pin overrides its bin, and holds a SYN once", f.nat(pipeline.Pin{Sig: f.sig(), DIP: secondDIP}), list(
			step{in: frames(ack, f.fromPort(1).request("A")), out: routed(to(ack, f.second), to(f.fromPort(1).request("A"), f.server))},
			step{in: frames(f.request("F")), out: routed(to(f.request("F"), f.second)), events: list(f.event(pipeline.ClientFIN, secondDIP, 0))},
			held(step{in: frames(syn)}, secondDIP, 0),
			step{release: true, out: routed(to(syn, f.second)), events: list(f.event(pipeline.SYN, secondDIP, 1))},
			step{modify: bin(0, false), in: frames(ack), out: routed(to(ack, f.second))},
		)},
		{"a released SYN passes a hold by its pin", f.nat(pipeline.Pin{Sig: f.sig()}), list(
			held(step{modify: bin(theDIP, true), in: frames(syn)}, theDIP, 0),
			held(step{release: true}, theDIP, 1), // a keep-alive test steers nothing
			step{
				modify: list[pipeline.Entry](pipeline.Pin{Sig: f.sig(), DIP: secondDIP}), release: true,
				out: routed(to(syn, f.second)), events: list(f.event(pipeline.SYN, secondDIP, 2)),
			},
			step{in: frames(ack, f.fromPort(1).request("A")), out: routed(to(ack, f.second), to(f.fromPort(1).request("A"), f.server))},
			held(step{in: frames(syn)}, secondDIP, 3),
		)},
		{"a keep-alive test changes nothing", f.nat(pipeline.Pin{Sig: f.sig()}), list(
			step{in: frames(syn, ack), out: routed(to(syn, f.server), to(ack, f.server)), events: list(f.event(pipeline.SYN, theDIP, 0))},
		)},
		{"a bin without a server", f.nat(), list(
			step{modify: bin(0, false), in: frames(syn), events: list(f.event(pipeline.HeldSYN, 0, 0)), reasons: list(pipeline.NoServer)},
			dropped(pipeline.NoServer, frames(ack, f.request("R"))...),
			step{modify: bin(77, false), in: frames(ack), reasons: list(pipeline.BadDIP)},
		)},
		{"a bin that is not installed", list[pipeline.Entry](f.vipEntry()), list(dropped(pipeline.NoServer, ack.Frame()))},
	}
}

// lapse is the whole life of a lease, in one case because it takes a second.
func lapse(f family) packetCase {
	other := f.fromPort(1)
	syn, otherSYN := f.request("S"), other.request("S")
	hold, pin := pipeline.Bin{ID: theBin, DIP: theDIP, Hold: true}, pipeline.Pin{Sig: other.sig(), DIP: secondDIP}
	renew, acknowledge, end := pipeline.Lease{}, pipeline.Lease{Action: pipeline.LeaseAcknowledge}, pipeline.Lease{Action: pipeline.LeaseEnd}
	refused := slices.Concat(
		updates(pipeline.Insert, list[pipeline.Entry](pipeline.Pin{Sig: f.sig(), DIP: secondDIP}, pipeline.Bin{ID: 1})),
		updates(pipeline.Modify, list[pipeline.Entry](pipeline.Bin{ID: theBin, DIP: secondDIP}, pipeline.Pin{Sig: pin.Sig, DIP: theDIP}, renew)),
		updates(pipeline.Delete, list[pipeline.Entry](hold, pin)),
	)

	return packetCase{"SYNs follow the tables from a lapse until it is acknowledged", f.nat(pin), list(
		step{modify: list[pipeline.Entry](renew, hold), in: frames(syn), held: frames(syn), events: list(f.event(pipeline.HeldSYN, theDIP, 0))},
		step{expire: true, in: frames(syn), out: routed(to(syn, f.server)), events: list(f.event(pipeline.SYN, theDIP, 1))},
		step{
			refused: refused, modify: list[pipeline.Entry](f.vipEntry()), in: frames(syn, otherSYN),
			out:    routed(to(syn, f.server), to(otherSYN, f.second)),
			events: list(f.event(pipeline.SYN, theDIP, 2), other.event(pipeline.SYN, secondDIP, 3)),
		},
		step{release: true, out: routed(to(syn, f.server)), events: list(f.event(pipeline.SYN, theDIP, 4))},
		step{modify: list[pipeline.Entry](acknowledge, hold), in: frames(syn), held: frames(syn), events: list(f.event(pipeline.HeldSYN, theDIP, 5))},
		step{modify: list[pipeline.Entry](end)},
	)}
}

func forwarding(f family) []packetCase {
	in := f.request("A").With(func(p *packet) { p.Data, p.TOS = 9, 0xb9 })
	stepped := withTTL(in, 63)
	tunnel, across, loose := f.dip(pipeline.VXLAN, hop), f.other().dip(pipeline.VXLAN, taggedHop), ipv6.dip(pipeline.VXLAN, pipeline.Hop{})
	roomy := tunnel
	roomy.TunnelMTU = 1600
	mtu := 1500 - f.ipHeader - 30
	fits, long := withData(in, mtu-f.ipHeader-20), withData(in, mtu-f.ipHeader-19)
	taggedBack := backHop
	taggedBack.VLAN = 7

	return []packetCase{
		{"nat leaves the tag and the TTL to the fixed pipeline", f.nat(), list(
			step{in: list(withTTL(in, 1).Tagged(7)), out: fixed(withTTL(to(in, f.server), 1).Tagged(7))},
			step{in: list(f.reply("A").Tagged(7)), out: fixed(from(f.reply("A"), f.vip).Tagged(7))},
		)},
		{"nat to a next hop", f.pool(f.dip(pipeline.NAT, hop)), list(
			step{in: frames(in), out: via(hop, to(stepped, f.server))},
			step{in: list(in.Tagged(7)), out: via(hop, to(stepped, f.server))},
			step{in: frames(withTTL(in, 2)), out: via(hop, to(withTTL(in, 1), f.server))},
			dropped(pipeline.TTLExpired, withTTL(in, 1).Frame()),
		)},
		{"nat to the other family", f.pool(f.other().dip(pipeline.NAT, hop)), list(dropped(pipeline.BadDIP, in.Frame()))},
		{"nexthop", f.pool(f.dip(pipeline.NextHop, hop)), list(step{in: frames(in), out: via(hop, stepped)})},
		{"nexthop by the port of entry", f.pool(f.dip(pipeline.NextHop, backHop)), list(step{in: frames(in), out: via(backHop, stepped)})},
		{"nexthop on a VLAN", f.pool(f.dip(pipeline.NextHop, taggedHop)), list(
			step{in: frames(in), out: via(taggedHop, stepped)},
			step{in: list(in.Tagged(7)), out: via(taggedHop, stepped)},
		)},
		{"nexthop without a hop", f.pool(f.dip(pipeline.NextHop, pipeline.Hop{})), list(dropped(pipeline.NoNextHop, in.Frame()))},
		{"vxlan", f.pool(tunnel), list(
			step{in: list(in.Tagged(7)), out: via(hop, pipetest.Tunnel(tunnel, f.sig(), stepped))},
			dropped(pipeline.TTLExpired, withTTL(in, 1).Frame()),
		)},
		{"vxlan to the other family", f.pool(across), list(step{in: frames(in), out: via(taggedHop, pipetest.Tunnel(across, f.sig(), stepped))})},
		{"vxlan by the fixed pipeline", f.pool(loose), list(step{in: list(in.Tagged(7)), out: fixed(pipetest.Tunnel(loose, f.sig(), stepped).Tagged(7))})},
		{"vxlan tells the sender of a segment that is too big", f.pool(tunnel), list(
			step{in: frames(fits), out: via(hop, pipetest.Tunnel(tunnel, f.sig(), withTTL(fits, 63)))},
			step{in: frames(long), out: via(backHop, pipetest.Refusal(long, uint32(mtu))), reasons: list(pipeline.TooBig)},
			step{in: list(long.Tagged(7)), out: via(taggedBack, pipetest.Refusal(long, uint32(mtu))), reasons: list(pipeline.TooBig)},
			step{modify: list[pipeline.Entry](roomy), in: frames(long), out: via(hop, pipetest.Tunnel(tunnel, f.sig(), withTTL(long, 63)))},
		)},
	}
}

func icmpErrors(f family) []packetCase {
	download, upload := withData(from(f.reply("A"), f.vip), 1400), withData(to(f.request("A"), f.server), 1400)
	if f == ipv4 {
		download = withOptions(download, 8)
	}
	aboutDownload := pipetest.TooBig(f.router, download)
	tunnel := f.dip(pipeline.VXLAN, hop)

	return []packetCase{
		{"an error reaches the server, translated", f.nat(), list(
			step{in: frames(aboutDownload), out: routed(pipetest.TooBig(f.router, from(download, f.server)))},
		)},
		{"an error follows a pin", f.nat(pipeline.Pin{Sig: f.sig(), DIP: secondDIP}), list(
			step{in: frames(aboutDownload), out: routed(pipetest.TooBig(f.router, from(download, f.second)))},
		)},
		{"an error takes the next hop", f.pool(f.dip(pipeline.NextHop, hop)), list(
			step{in: frames(aboutDownload), out: via(hop, withTTL(aboutDownload, 63))},
			untouched(pipetest.TooBig(f.router, f.request("A")).Frame()),
		)},
		{"an error takes the tunnel", f.pool(tunnel), list(
			step{in: frames(aboutDownload), out: via(hop, pipetest.Tunnel(tunnel, f.sig(), withTTL(aboutDownload, 63)))},
		)},
		{"an error reaches the client, translated", f.nat(), list(
			step{in: frames(pipetest.TooBig(f.router, upload)), out: routed(pipetest.TooBig(f.router, to(upload, f.vip)))},
			step{in: frames(pipetest.TooBig(f.server.Addr(), upload)), out: routed(pipetest.TooBig(f.vip.Addr(), to(upload, f.vip)))},
		)},
		{"ICMP that is not an error for the sender passes", f.nat(), list(untouched(
			to(aboutDownload, f.second).Frame(),
			pipetest.ICMP(f.client.Addr(), f.vip.Addr(), 8+uint8(f.ipHeader/40*120), 0, 1, download.Bytes()[:100]).Frame(),
		))},
	}
}

func oddPackets(f family) []packetCase {
	const ip = 14
	tcp := ip + f.ipHeader
	syn, ack := f.request("S"), withData(f.request("A"), 40)
	first := ack.With(func(p *packet) { p.More = true })
	// The later fragment's payload looks like a SYN to the VIP.
	later := syn.With(func(p *packet) { p.Fragment = 8 })
	udp := ack.With(func(p *packet) {
		p.Protocol, p.Payload = layers.IPProtocolUDP, list[gopacket.SerializableLayer](&layers.UDP{SrcPort: 41000, DstPort: 80})
	})
	mapped := func(a netip.AddrPort) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr().As16()), a.Port())
	}
	lengthAt, short := ip+2+f.ipHeader/40*2, byte(f.ipHeader%40)

	all := []packetCase{
		{"what is not ours passes byte for byte", f.nat(), list(untouched(
			udp.Frame(),
			to(syn, netip.AddrPortFrom(f.vip.Addr(), 81)).Tagged(7),
			to(syn, f.server).Frame(),
			from(f.reply("SA"), netip.AddrPortFrom(f.server.Addr(), 22)).Frame(),
			patched(to(ack, f.second).Frame(), tcp+16, 0xde, 0xad),
			patched(syn.Frame(), 12, 0x08, 0x06),
			to(ack, f.second).Frame()[:tcp+10],
		))},
		{"options", f.nat(), list(
			step{in: frames(withOptions(syn, 8, 32)), out: routed(withOptions(to(syn, f.server), 8, 32)), events: list(f.event(pipeline.SYN, theDIP, 0))},
			step{in: frames(withOptions(f.reply("A"), 16)), out: routed(withOptions(from(f.reply("A"), f.vip), 16))},
		)},
		{"padding stays", f.nat(), list(step{in: list(append(ack.Frame(), 1, 2, 3)), out: fixed(append(to(ack, f.server).Frame(), 1, 2, 3))})},
		{"fragments, in both orders", f.nat(), list(
			dropped(pipeline.Fragment, first.Frame()), passed(pipeline.PassedFragment, later.Frame()),
			passed(pipeline.PassedFragment, later.Frame()), dropped(pipeline.Fragment, first.Frame()),
			dropped(pipeline.Fragment, f.reply("FA").With(func(p *packet) { p.More = true }).Frame()),
		)},
		{"truncated", f.nat(), list(
			dropped(pipeline.Truncated, syn.Frame()[:tcp+4], syn.Frame()[:tcp+19], ack.Frame()[:tcp+59], f.reply("R").Frame()[:tcp+14],
				patched(syn.Frame(), lengthAt, 0, short+19)),
			passed(pipeline.PassedUnreadable, syn.Frame()[:ip+1], syn.Frame()[:tcp-1], syn.Frame()[:tcp+3],
				withOptions(syn, 16).Frame()[:tcp+8], patched(syn.Frame(), lengthAt, 0, short+3),
				pipetest.TooBig(f.router, from(f.reply("A"), f.vip)).Frame()[:tcp+8+f.ipHeader+3]),
		)},
		{"malformed", f.nat(), list(
			dropped(pipeline.Malformed, patched(syn.Frame(), tcp+12, 4<<4), patched(syn.Frame(), tcp+12, 6<<4)),
			passed(pipeline.PassedUnreadable, patched(syn.Frame(), ip, 0x55), patched(syn.Frame(), ip, 0x44)),
		)},
	}
	if f == ipv4 {
		return append(all, packetCase{"IPv6 that bears IPv4 addresses is not IPv4", f.nat(), list(untouched(
			packet{From: mapped(f.client), To: mapped(f.vip), Flags: "S"}.Frame(),
			packet{From: mapped(f.server), To: mapped(f.client), Flags: "SA"}.Frame(),
		))})
	}
	return append(all, packetCase{"extension headers that are not followed", f.nat(), list(
		passed(pipeline.PassedExtensionHeader, withOptions(syn, 8, 8, 8).Frame(), patched(withOptions(syn, 8).Frame(), ip+6, byte(layers.IPProtocolIPv6Routing))),
		passed(pipeline.PassedUnreadable, withOptions(syn, 264).Frame()),
	)})
}
