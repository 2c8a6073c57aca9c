package xdp

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/need"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// These tests cover what the table of packets cannot: the program's dealings with
// drivers, offloads and the kernel's routing.

const tcpAt = 14 + 20

func pseudoSum(frame []byte) uint16 { return onesSum(frame[tcpAt-8:tcpAt], 6+len(frame)-tcpAt) }

func TestChecksumsThatAreLeftToHardware(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	tool, err := ethtool.NewEthtool()
	must(t, err)
	defer tool.Close()
	// The kernel now finishes them on the way out, as a card would.
	must(t, tool.Change("Ethernet4", map[string]bool{"tx-checksum-ip-generic": false}))
	p := open(t, Options{Ports: twoPorts})
	install(t, p, server)
	sendUnfinished := func(packet pipetest.Packet) {
		frame := packet.Frame()
		network.PutUint16(frame[tcpAt+16:], pseudoSum(frame))
		must(t, in.SendUnfinished(frame, tcpAt))
	}

	for _, data := range []int{0, 1, 2, 491, 492, 1003, 1460} {
		packet := request("A").With(func(p *pipetest.Packet) { p.Data = data })
		sendUnfinished(packet)
		out.expect(t, forwarded(packet))

		// Another port of the client's gives a finished checksum that looks the same.
		frame := packet.Frame()
		port := onesSum(slices.Concat(frame[tcpAt:tcpAt+2], frame[tcpAt+16:tcpAt+18]), int(^pseudoSum(frame)))
		packet.From = netip.AddrPortFrom(client.Addr(), port)
		if frame = packet.Frame(); network.Uint16(frame[tcpAt+16:]) != pseudoSum(frame) {
			t.Fatal("the test has failed to make a lookalike")
		}
		must(t, in.Send(frame))
		out.expect(t, forwarded(packet))
	}

	write(t, p, pipeline.Insert, pipeline.Pin{Sig: sig, DIP: server.ID})
	syn := request("S").With(func(p *pipetest.Packet) { p.Data = 5 })
	sendUnfinished(syn)
	must(t, p.Release(awaitPunt(t, p)))
	out.expect(t, forwarded(syn))
}

func awaitPunt(t *testing.T, p *Plane) pipeline.Punt {
	var punts []pipeline.Punt
	await(t, "a SYN is held", func() bool {
		punts = p.Punts()
		return punts != nil
	})
	return punts[0]
}

// route makes the kernel forward, and gives it a way to an address by a host.
func route(t *testing.T, h *host, to netip.Addr) pipeline.Hop {
	name, index := h.Near.Attrs().Name, h.Near.Attrs().Index
	for _, setting := range []string{"ipv4/conf/all/forwarding", "ipv6/conf/all/forwarding"} {
		must(t, os.WriteFile("/proc/sys/net/"+setting, []byte("1"), 0))
	}
	if to.Is6() {
		must(t, os.WriteFile("/proc/sys/net/ipv6/conf/"+name+"/disable_ipv6", []byte("0"), 0))
	}
	ip := net.IP(to.AsSlice())
	must(t, netlink.RouteAdd(&netlink.Route{LinkIndex: index, Dst: netlink.NewIPNet(ip)}))
	must(t, netlink.NeighAdd(&netlink.Neigh{LinkIndex: index, IP: ip, HardwareAddr: hop.DstMAC[:], State: netlink.NUD_PERMANENT}))
	return pipeline.Hop{SrcMAC: [6]byte(h.Near.Attrs().HardwareAddr), DstMAC: hop.DstMAC}
}

func TestATunnelFromTheSwitchsOwnAddressIsRouted(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	d := pipeline.DIP{ID: 1, Mode: pipeline.VXLAN, Addr: server.Addr, VNI: 5, TunnelSource: netip.MustParseAddr("10.255.0.1")}
	must(t, netlink.AddrAdd(out.Near, &netlink.Addr{IPNet: netlink.NewIPNet(d.TunnelSource.AsSlice())}))
	way := route(t, out, d.Addr.Addr())
	p := open(t, Options{Ports: twoPorts})
	install(t, p, d)
	want := pipetest.Tunnel(d, sig, request("S").With(func(p *pipetest.Packet) { p.TTL = 63 })).Via(way)

	must(t, in.Send(request("S").Tagged(7)))
	out.expect(t, want)
	must(t, p.Release(pipeline.Punt{Frame: request("S").Frame()}))
	out.expect(t, want)
}

var backHop = pipeline.Hop{SrcMAC: pipetest.RouterMAC, DstMAC: pipetest.SenderMAC}

func TestASegmentTooBigForTheKernelsRouteIsRefusedUntranslated(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	p := open(t, Options{Ports: twoPorts})
	must(t, netlink.LinkSetMTU(out.Near, 1280))
	must(t, os.WriteFile("/proc/sys/net/ipv6/conf/Ethernet0/disable_ipv6", []byte("0"), 0))
	for i, ends := range [][3]string{
		{"192.0.2.7:41000", "10.200.0.1:80", "10.0.1.2:8080"},
		{"[2001:db8::7]:41000", "[fd00:200::1]:80", "[fd00:1::2]:8080"},
	} {
		client, vip, server := netip.MustParseAddrPort(ends[0]), netip.MustParseAddrPort(ends[1]), netip.MustParseAddrPort(ends[2])
		bin, dip := pipeline.BinID(i), pipeline.DIPID(i+1)
		write(t, p, pipeline.Insert, pipeline.VIP{Addr: vip, ID: 1, BinBase: bin, BinCount: 1}, pipeline.Bin{ID: bin, DIP: dip},
			pipeline.DIP{ID: dip, Addr: server}, pipeline.Return{From: server, VIPAddr: vip, VIP: 1, DIP: dip, BinBase: bin, BinCount: 1})
		route(t, out, client.Addr())
		route(t, out, server.Addr())
		for _, packet := range []pipetest.Packet{
			{From: server, To: client, Flags: "A", Data: 1400, Whole: true},
			{From: client, To: vip, Flags: "A", Data: 1400, Whole: true},
		} {
			must(t, in.Send(packet.Frame()))
			want := pipetest.Refusal(packet, 1280).Via(backHop)
			got := in.next(t, want)
			for got[0]&1 != 0 { // IPv6's multicast
				got = in.next(t, want)
			}
			if !bytes.Equal(got, want) {
				t.Errorf("got\n%x, not\n%x", got, want)
			}
		}
	}
}

// A tap has native XDP and takes redirects, as a card does, so no relay is used.
func TestDirectPorts(t *testing.T) {
	pipetest.Isolated(t)
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		need.Missing(t, "/dev/net/tun")
	}
	tap := func(name string) (*host, *os.File) {
		link := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI, NonPersist: true, Queues: 1}
		must(t, netlink.LinkAdd(link))
		must(t, netlink.LinkSetUp(link))
		h, file, stopped := &host{got: make(chan []byte, 16)}, link.Fds[0], make(chan struct{})
		go func() {
			defer close(stopped)
			buf := make([]byte, 2000)
			for n, err := file.Read(buf); err == nil; n, err = file.Read(buf) {
				h.got <- slices.Clone(buf[:n])
			}
		}()
		t.Cleanup(func() {
			must(t, file.Close())
			<-stopped
		})
		return h, file
	}
	in, wire := tap("Ethernet0")
	out, _ := tap("Ethernet4")
	p := open(t, Options{Ports: twoPorts})
	must(t, removeRelay(linkNamed(t, "Ethernet0")))
	install(t, p, server)
	_, err := wire.Write(request("A").Frame())
	must(t, err)
	out.expect(t, forwarded(request("A")))

	write(t, p, pipeline.Modify, pipeline.DIP{ID: 1, Mode: pipeline.VXLAN, Addr: server.Addr, Hop: hop, TunnelSource: client.Addr()})
	long := request("A").With(func(p *pipetest.Packet) { p.Data = 1460 })
	_, err = wire.Write(long.Frame())
	must(t, err)
	in.expect(t, pipetest.Refusal(long, 1450).Via(backHop))
}
