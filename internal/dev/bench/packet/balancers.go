package packet

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/dev/model"
)

// Both balancers have so many VIPs of a family. The one that gets the traffic has
// the servers, and in Prism the bins and pins.
const (
	vips    = 1000
	servers = 100
	bins    = 1000
	pins    = 1000
)

// prism is the production program, with the model to check it against.
type prism struct {
	plane   *xdp.Plane
	model   *model.Plane
	events  []pipeline.Event
	counted uint64
}

func newPrism() (*prism, error) {
	plane, err := xdp.Open(xdp.Options{})
	if err != nil {
		return nil, err
	}
	var updates []pipeline.Update
	insert := func(e pipeline.Entry) { updates = append(updates, pipeline.Update{Op: pipeline.Insert, Entry: e}) }
	for i, f := range []family{ipv4, ipv6} {
		id, base, firstDIP := pipeline.VIPID(1+i*vips), pipeline.BinID(i*bins), pipeline.DIPID(1+i*servers)
		for n := range pipeline.VIPID(vips) {
			insert(pipeline.VIP{Addr: f.end(0x0ac80001+uint32(n), 80), ID: id + n, BinBase: base, BinCount: bins})
		}
		for n := range servers {
			dip := pipeline.DIP{ID: firstDIP + pipeline.DIPID(n), VIP: id, Addr: f.server(1 + n)}
			insert(dip)
			insert(pipeline.Return{From: dip.Addr, VIPAddr: f.vip(), VIP: id, DIP: dip.ID, BinBase: base, BinCount: bins})
		}
		for n := range bins {
			insert(pipeline.Bin{ID: base + pipeline.BinID(n), DIP: firstDIP + pipeline.DIPID(n%servers)})
		}
		for n := range pins { // one flow in a thousand, however many there are
			flow := traffic{service: f.vip(), flows: MaxFlows}.segment(n * fewFlows)
			insert(pipeline.Pin{Sig: pipeline.Sign(id, flow.From), DIP: firstDIP})
		}
	}
	p := &prism{plane: plane, model: model.New(model.Options{EventQueue: 1}), events: make([]pipeline.Event, maxRound+1)}
	if err := errors.Join(append(plane.Write(updates), p.model.Write(updates)...)...); err != nil {
		return nil, errors.Join(err, plane.Close())
	}
	return p, nil
}

func (p *prism) program() *ebpf.Program { return p.plane.Program() }

func (p *prism) open(*source, traffic) error { return nil } // it keeps nothing for a connection

func (p *prism) verify(t traffic, packets int, last []byte) error {
	want := p.model.Process(0, 0, t.segment(packets-1).Frame()).Frame
	if !bytes.Equal(ends(last), ends(want)) {
		return fmt.Errorf("the last packet came out as %x, not %x", last, want)
	}
	events := p.plane.Events(p.events)
	p.plane.Free(events)
	if t.flags == model.SYN && events != packets || t.flags != model.SYN && events != 0 {
		return fmt.Errorf("%d packets made %d events", packets, events)
	}
	c, err := p.plane.Counters()
	var forwarded uint64
	for _, traffic := range c.DIPs {
		forwarded += traffic.Packets
	}
	if forwarded -= p.counted; err == nil && (len(c.Reasons) > 0 || !t.reply && forwarded != uint64(packets)) {
		err = fmt.Errorf("%d of %d packets were forwarded; reasons: %v", forwarded, packets, c.Reasons)
	}
	p.counted += forwarded
	return err
}

// ends returns a frame's addresses and ports. Its checksums mean nothing here,
// because the source does not restore them.
func ends(frame []byte) []byte {
	if len(frame) < ipv6TCP+4 {
		return frame[ipv4TCP-8 : ipv4TCP+4]
	}
	return frame[ipv6TCP-32 : ipv6TCP+4]
}

// baseline is the balancer in bpf/bench.c.
type baseline struct {
	*benchObjects
	opened uint64 // flows, as it has counted them
}

func (b *baseline) program() *ebpf.Program { return b.LruBalancer }

func (b *baseline) configure() (err error) {
	for n := range uint32(vips) {
		err = errors.Join(err, b.LruVips.Put(wireEnd(ipv4.end(0x0ac80001+n, 80)), n))
	}
	for n := 1; n <= servers; n++ {
		err = errors.Join(err, b.LruServers.Put(uint32(n), wireEnd(ipv4.server(n))))
	}
	slots, ids := make([]uint32, b.LruRing.MaxEntries()), make([]uint32, b.LruRing.MaxEntries())
	for i := range slots {
		slots[i], ids[i] = uint32(i), uint32(1+i%servers)
	}
	_, ringErr := b.LruRing.BatchUpdate(slots, ids, nil)
	return errors.Join(err, ringErr)
}

func (b *baseline) open(s *source, t traffic) error {
	if t.flags == model.SYN {
		return nil
	}
	t.flags = model.SYN
	_, last, err := s.run(b.program(), t, int(t.flows))
	if err != nil {
		return err
	}
	return b.verify(t, int(t.flows), last)
}

// verify requires that a SYN opens a flow, and that any other packet finds its own.
func (b *baseline) verify(t traffic, packets int, last []byte) error {
	var perCPU []benchCount
	if err := b.LruCounts.Lookup(uint32(0), &perCPU); err != nil {
		return err
	}
	var opened uint64
	for _, c := range perCPU {
		opened += c.Packets
	}
	opened -= b.opened
	b.opened += opened
	if t.flags == model.SYN && opened != uint64(packets) || t.flags != model.SYN && opened != 0 {
		return fmt.Errorf("the baseline opened %d flows for %d packets", opened, packets)
	}
	if network.Uint16(last[ipv4TCP+2:]) != ipv4.server(1).Port() {
		return fmt.Errorf("the baseline left its last packet as %x", last)
	}
	return nil
}
