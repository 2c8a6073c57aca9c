package e2e

import (
	"bytes"
	"net"
	"net/netip"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestDownloadThroughANarrowHop(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"nat", "nexthop", "vxlan"} {
		t.Run(mode, func(t *testing.T) {
			inEachFamily(t, setup{mode: mode, network: lab.Options{Servers: 3, NarrowHop: true}}, func(t *testing.T, r *rig) {
				// They are on different servers, so each has to be told for itself.
				pinned, plain := r.connectPinned(), r.connect()
				for _, c := range []*lab.Conn{pinned, plain} {
					must(t, c.Download(1<<20))
					if mtu := r.pathMTU(r.server(c.Server)); mtu != lab.NarrowMTU {
						t.Errorf("%s has a path MTU of %d", c.Server, mtu)
					}
				}
			})
		})
	}
}

// pathMTU is what a server's kernel has learned of the way to the client.
func (r *rig) pathMTU(s *lab.Server) int {
	r.t.Helper()
	routes, err := s.Netlink.RouteGet(r.Client.Addr(r.family).AsSlice())
	must(r.t, err)
	return routes[0].MTU
}

func TestUploadThroughTheTunnel(t *testing.T) {
	inEachFamily(t, setup{mode: "vxlan"}, func(t *testing.T, r *rig) {
		must(t, r.connect().Upload(10<<20))
		must(t, r.connectPinned().Upload(10<<20))
	})
}

func TestFragmentsAreCountedAndNeverParsed(t *testing.T) {
	inEachFamily(t, setup{}, func(t *testing.T, r *rig) {
		c := r.connect()
		// Taken for a TCP header, the second fragment would be a RST of that connection.
		pieces := [2]pipetest.Packet{
			{From: c.Client(), To: r.addr, Flags: "A", Data: 4, More: true},
			{From: c.Client(), To: r.addr, Flags: "R", Fragment: 3},
		}
		w := r.tap(r.Client.Namespace, "eth0")
		for _, i := range []int{0, 1, 1, 0} {
			w.send(frame(r.Client, pieces[i]))
		}
		r.awaitCount("fragment", 4)

		r.connect() // its events come after any that the fragments made
		r.await("the second handshake", func(s lab.Status) bool { return s.SCT.Connections == 2 && s.SCT.HalfOpen == 0 })
		if s := r.status(); s.SCT.Active != 2 || s.Agent.Events != 4 {
			t.Errorf("more was learned than two SYNs and their answers: %+v", s)
		}
		must(t, c.Check())
	})
}

// Real sockets send these, so a wrong checksum or a missed SYN breaks the connection.
func TestUnusualSYNsAreBalanced(t *testing.T) {
	inEachFamily(t, setup{network: lab.Options{Servers: 3}, serving: 1}, func(t *testing.T, r *rig) {
		// Clients ask for ECN, and both ends take data in the SYN without a cookie.
		must(t, r.Client.Sysctl("net.ipv4.tcp_ecn=1", "net.ipv4.tcp_fastopen=5"))
		var conns []*lab.Conn
		for name, option := range map[string]func(fd int) error{
			"ECN": func(int) error { return nil },
			"data in the SYN": func(fd int) error {
				return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_FASTOPEN_CONNECT, 1)
			},
			"options": func(fd int) error {
				if r.family == lab.IPv4 { // no-operations
					return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01\x01\x01\x01\x00")
				}
				return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00") // padding
			},
		} {
			c, err := r.Client.Handshake(t.Context(), net.Dialer{Control: socketOption(option)}, r.addr)
			if err == nil {
				t.Cleanup(c.Abort)
				err = c.Check()
			}
			if err != nil {
				t.Fatalf("with %s: %v", name, err)
			}
			conns = append(conns, c)
		}
		if r.counter(r.Client.Namespace, "TcpExtTCPFastOpenActive")+r.counter(r.Client.Namespace, "TcpExtTCPFastOpenActiveFail") == 0 {
			t.Error("no SYN carried data")
		}
		r.add(r.Servers[1])
		r.drain("s1")
		r.checkAll(conns)
	})
}

func socketOption(set func(fd int) error) func(string, string, syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) (err error) {
		if failed := c.Control(func(fd uintptr) { err = set(int(fd)) }); failed != nil {
			return failed
		}
		return err
	}
}

func TestTaggedSYNIsBalanced(t *testing.T) {
	inEachFamily(t, setup{network: lab.Options{Servers: 2}}, func(t *testing.T, r *rig) {
		from := netip.AddrPortFrom(r.Client.Addr(r.family), 5000)
		r.tap(r.Client.Namespace, "eth0").send(tagged(r.Client, pipetest.Packet{From: from, To: r.addr, Flags: "S"}, 7))
		r.eventually("the server to answer", func() bool { return r.counter(r.Servers[0].Namespace, "TcpOutSegs") > 0 })
		r.await("the SYN to be learned", func(s lab.Status) bool { return s.SCT.Connections == 1 })
	})
}

func TestOtherTrafficPassesByteForByte(t *testing.T) {
	inEachFamily(t, setup{}, func(t *testing.T, r *rig) {
		s1, spare := r.Servers[0], r.Servers[4]
		at := func(h *lab.Host, port uint16) netip.AddrPort { return netip.AddrPortFrom(h.Addr(r.family), port) }
		client := at(r.Client, 5000)
		for name, c := range map[string]struct {
			host     *lab.Host
			from, to netip.AddrPort
			udp      bool
		}{
			"another port of the VIP": {host: r.Client, from: client, to: netip.AddrPortFrom(r.addr.Addr(), 81)},
			"UDP to the VIP":          {host: r.Client, from: client, to: r.addr, udp: true},
			"another address":         {host: r.Client, from: client, to: r.family.VIP(2)},
			"straight to a server":    {host: r.Client, from: client, to: s1.Service(r.family)},
			"a server's other port":   {host: s1.Host, from: at(s1.Host, 22), to: client},
			"UDP from a server":       {host: s1.Host, from: s1.Service(r.family), to: client, udp: true},
			"a server of no pool":     {host: spare.Host, from: spare.Service(r.family), to: client},
			"a server, to the switch": {host: s1.Host, from: s1.Service(r.family), to: netip.AddrPortFrom(s1.Gateway(r.family), 5000)},
		} {
			marker, p := gopacket.Payload("<"+name+">"), pipetest.Packet{From: c.from, To: c.to, Protocol: layers.IPProtocolTCP}
			var header gopacket.SerializableLayer = &layers.TCP{SrcPort: layers.TCPPort(c.from.Port()), DstPort: layers.TCPPort(c.to.Port()), RST: true}
			if c.udp {
				p.Protocol, header = layers.IPProtocolUDP, &layers.UDP{SrcPort: layers.UDPPort(c.from.Port()), DstPort: layers.UDPPort(c.to.Port())}
			}
			p.Payload = []gopacket.SerializableLayer{header, marker}
			port := map[*lab.Host]string{r.Client: "Ethernet0", s1.Host: "Ethernet4", spare.Host: "Ethernet20"}[c.host]
			kernel, sent := r.tap(r.Switch.Namespace, port), frame(c.host, p) // a tap sees frames after XDP
			r.tap(c.host.Namespace, "eth0").send(sent)
			if got := kernel.receive(marker); !bytes.Equal(got, sent) {
				t.Errorf("%s:\nsent %x\n got %x", name, sent, got)
			}
		}
	})
}

func TestDefaultOffloads(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"nat", "nexthop", "vxlan"} {
		t.Run(mode, func(t *testing.T) {
			inEachFamily(t, setup{mode: mode, network: lab.Options{DefaultOffloads: true}}, func(t *testing.T, r *rig) {
				traffic, c := r.run(mixed), r.connectPinned()
				must(t, c.Upload(2<<20))
				must(t, c.Download(2<<20))
				r.flawless(traffic)
			})
		})
	}
}
