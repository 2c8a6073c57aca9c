package xdp

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench/packet/bpfrun"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestMain(m *testing.M) { pipetest.Main(m) }

var (
	must = pipetest.Must

	client = netip.MustParseAddrPort("192.0.2.7:41000")
	vip    = pipeline.VIP{Addr: netip.MustParseAddrPort("10.200.0.1:80"), ID: 1, BinCount: 1}
	hop    = pipeline.Hop{Port: 4, SrcMAC: [6]byte{2, 0, 0, 0, 1, 1}, DstMAC: [6]byte{2, 0, 0, 0, 1, 2}}
	server = pipeline.DIP{ID: 1, VIP: 1, Addr: netip.MustParseAddrPort("10.0.1.2:8080"), Hop: hop}
	sig    = pipeline.Sign(vip.ID, client)

	twoPorts = map[string]uint16{"Ethernet0": 0, "Ethernet4": 4}
)

func request(flags string) pipetest.Packet {
	return pipetest.Packet{From: client, To: vip.Addr, Flags: flags}
}

// forwarded is a request as the server gets it.
func forwarded(p pipetest.Packet) []byte {
	p.To, p.TTL = server.Addr, 63
	return p.Via(hop)
}

func open(t *testing.T, o Options) *Plane {
	t.Helper()
	pipetest.Isolated(t)
	p, err := Open(o)
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	return p
}

func write(t *testing.T, p pipeline.Plane, op pipeline.Op, entries ...pipeline.Entry) {
	t.Helper()
	updates := make([]pipeline.Update, len(entries))
	for i, e := range entries {
		updates[i] = pipeline.Update{Op: op, Entry: e}
	}
	must(t, errors.Join(p.Write(updates)...))
}

func install(t *testing.T, p *Plane, d pipeline.DIP) {
	t.Helper()
	write(t, p, pipeline.Insert, vip, d, pipeline.Bin{DIP: d.ID})
}

// run passes a frame through the program so many times, with no port.
func run(p *Plane, frame []byte, times uint32) error {
	_, _, _, err := bpfrun.Repeat(p.Program(), frame, times)
	return err
}

// driven is a plane with a way to give it a packet, and to let its lease run out.
type driven struct {
	pipeline.Plane
	name   string
	send   func(pipetest.Packet)
	expire func()
}

// planes returns p and a model, for a test that asks the same of both.
func planes(t *testing.T, p *Plane, o model.Options) []driven {
	m, now := model.New(o), time.Duration(0)
	return []driven{
		{p, "XDP", func(packet pipetest.Packet) { must(t, run(p, packet.Frame(), 1)) }, func() { expire(p) }},
		{m, "model", func(packet pipetest.Packet) { m.Process(now, 0, packet.Frame()) }, func() {
			now += pipeline.LeaseTime + 1
			m.Advance(now)
		}},
	}
}

// expire moves the lease's deadline, if it has one, into the past.
func expire(p *Plane) {
	for p.lease.exists() {
		if word := p.lease.word.Load(); p.lease.word.CompareAndSwap(word, word&leaseFlags+leaseFlags+1) {
			return
		}
	}
}

func drain(p pipeline.Plane) (all []pipeline.Event) {
	buf := make([]pipeline.Event, 4096)
	for n := p.Events(buf); n > 0; n = p.Events(buf) {
		all = append(all, buf[:n]...)
		p.Free(n)
	}
	return all
}

// host is the far end of a port.
type host struct {
	*pipetest.Cable
	got chan []byte
}

func newHost(t *testing.T, port string) *host {
	h := &host{got: make(chan []byte, 1<<16)}
	h.Cable = pipetest.NewCable(t, port, func(frame []byte) { h.got <- frame })
	return h
}

// next returns the next frame of the ethertype that want has.
func (h *host) next(t *testing.T, like []byte) []byte {
	t.Helper()
	for timeout := time.After(pipetest.Patience); ; {
		select {
		case got := <-h.got:
			if bytes.Equal(got[12:14], like[12:14]) {
				return got
			}
		case <-timeout:
			t.Fatalf("nothing like %x arrives", like)
		}
	}
}

func (h *host) expect(t *testing.T, want []byte) {
	t.Helper()
	if got := h.next(t, want); !bytes.Equal(got, want) {
		t.Fatalf("got\n%x, not\n%x", got, want)
	}
}

// crosses requires that a request from one host reaches the other.
func crosses(t *testing.T, from, to *host, flags string) {
	t.Helper()
	must(t, from.Send(request(flags).Frame()))
	to.expect(t, forwarded(request(flags)))
}

func linkNamed(t *testing.T, name string) netlink.Link {
	t.Helper()
	link, err := netlink.LinkByName(name)
	must(t, err)
	return link
}

func await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	if !pipetest.Eventually(condition) {
		t.Fatalf("waited in vain until %s", what)
	}
}
