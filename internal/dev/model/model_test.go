package model

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// What the model does with frames is tested in internal/dev/conformance.
// These tests cover what it alone has: time that is given, and no need of a frame.

var (
	vip    = netip.MustParseAddrPort("10.200.0.1:80")
	host   = netip.MustParseAddrPort("10.0.1.2:8080")
	caller = netip.MustParseAddrPort("192.0.2.7:41000")
	sig    = pipeline.Sign(1, caller)
)

func write(t testing.TB, p *Plane, op pipeline.Op, entries ...pipeline.Entry) {
	t.Helper()
	for _, e := range entries {
		pipetest.Must(t, errors.Join(p.Write([]pipeline.Update{{Op: op, Entry: e}})...))
	}
}

// pool returns a plane with a VIP whose bins go to DIP 1, and a DIP 2.
func pool(t testing.TB, o Options, bins uint32) *Plane {
	p := New(o)
	write(t, p, pipeline.Insert,
		pipeline.VIP{Addr: vip, ID: 1, BinCount: bins},
		pipeline.DIP{ID: 1, VIP: 1, Addr: host},
		pipeline.Return{From: host, VIPAddr: vip, VIP: 1, DIP: 1, BinCount: bins},
		pipeline.DIP{ID: 2, VIP: 1, Mode: pipeline.VXLAN, Addr: host, TunnelSource: vip.Addr(), Hop: pipeline.Hop{DstMAC: [6]byte{2}}})
	for id := range pipeline.BinID(bins) {
		write(t, p, pipeline.Insert, pipeline.Bin{ID: id, DIP: 1})
	}
	return p
}

func request(flags Flags) Segment { return Segment{From: caller, To: vip, Flags: flags} }

func drain(p *Plane) []pipeline.Event {
	events := make([]pipeline.Event, p.Queued())
	p.Free(p.Events(events))
	return events
}

func kinds(p *Plane) (all []pipeline.Kind) {
	for _, e := range drain(p) {
		all = append(all, e.Kind)
	}
	return all
}

func TestSendIsProcessWithoutAFrame(t *testing.T) {
	bare, framed, r := pool(t, Options{}, 7), pool(t, Options{}, 7), rand.New(rand.NewPCG(1, 2))
	for i := range 5000 {
		now := time.Duration(i) * 10 * time.Millisecond
		bin := pipeline.Bin{ID: pipeline.BinID(r.IntN(7)), DIP: pipeline.DIPID(r.IntN(4)), Hold: r.IntN(3) == 0, Relearn: r.IntN(2) == 0}
		write(t, bare, pipeline.Modify, bin)
		write(t, framed, pipeline.Modify, bin)
		s := Segment{From: netip.AddrPortFrom(caller.Addr(), uint16(r.IntN(20))), To: vip, Flags: Flags(r.IntN(32)), Seq: r.Uint32()}
		if r.IntN(4) == 0 {
			s.From, s.To = host, s.From
		}
		if got, want := bare.Send(now, s), framed.Process(now, 0, s.Frame()); got != want.Outcome || want.Segment != s {
			t.Fatalf("%+v gave %+v, but its frame %+v", s, got, want)
		}
	}
	got, _ := bare.Counters()
	want, _ := framed.Counters()
	if !reflect.DeepEqual(got, want) || !slices.Equal(drain(bare), drain(framed)) || !reflect.DeepEqual(bare.Punts(), framed.Punts()) {
		t.Errorf("the counters (%v, %v), events or held SYNs differ", got, want)
	}
}

func TestWritesCanComeBetweenAPacketsSteps(t *testing.T) {
	p := pool(t, Options{}, 1)
	syn, ack := p.Begin(0, Segment{From: caller, To: vip, Flags: SYN, Seq: 77}), p.Begin(0, request(ACK))
	if counts, _ := p.BinCounts([]pipeline.BinID{0}); counts[0].SYNs != 1 {
		t.Errorf("the SYN has not taken its number: %v", counts)
	}
	ack.ReadBin()
	write(t, p, pipeline.Modify, pipeline.Bin{DIP: 2, Hold: true})
	syn.ReadBin()
	if got := ack.Finish(0); got.DIP != 1 {
		t.Errorf("a packet that read its bin before the write went to %+v", got)
	}
	if got := syn.Finish(0); got.Verdict != Held {
		t.Fatalf("a SYN that read its bin after the hold: %+v", got)
	}

	write(t, p, pipeline.Modify, pipeline.Bin{DIP: 2})
	again := p.BeginRelease(0, p.Punts()[0])
	again.ReadBin()
	write(t, p, pipeline.Insert, pipeline.Pin{Sig: sig, DIP: 1})
	if got := again.Finish(0); got.DIP != 1 || again.Seq != 77 {
		t.Errorf("the released SYN %+v went to %+v", again.Segment, got)
	}
}

func TestTheMeterKeepsItsRate(t *testing.T) {
	p, passed := pool(t, Options{}, 1), 0
	write(t, p, pipeline.Modify, pipeline.SYNLimit{VIP: 1, Rate: 100})
	for now := time.Hour; now <= time.Hour+10*time.Second; now += time.Millisecond {
		if p.Send(now, request(SYN)).Verdict != Drop {
			passed++
		}
	}
	if passed != 100+10*100 {
		t.Errorf("%d SYNs passed in ten seconds, not a second's burst and 100 a second", passed)
	}
}

func TestTheRepeatFilterForgets(t *testing.T) {
	p := pool(t, Options{}, 1)
	write(t, p, pipeline.Modify, pipeline.Bin{DIP: 1, Relearn: true})
	p.Send(0, request(SYN))
	for now := time.Second; now < 4*time.Second; now += 10 * time.Millisecond {
		p.Send(now, request(ACK))
	}
	if got := kinds(p); !slices.Equal(got, []pipeline.Kind{pipeline.SYN, pipeline.Data, pipeline.Data, pipeline.Data}) {
		t.Errorf("three busy seconds, a second after the SYN, gave %v", got)
	}
}

func TestQueuesAreBounded(t *testing.T) {
	p := pool(t, Options{EventQueue: 4, PuntQueue: 1, Capacity: pipeline.Capacity{Pins: 1}}, 1)
	write(t, p, pipeline.Modify, pipeline.Bin{DIP: 1, Relearn: true, Hold: true})
	for n := range 4 {
		p.Send(time.Duration(n)*time.Second, request(ACK))
	}
	for i, want := range []pipeline.Reason{0, pipeline.PuntLost, pipeline.PuntLost} {
		if got := p.Send(0, request(SYN)); got.Reason != want {
			t.Errorf("SYN %d gave %+v", i, got)
		}
	}
	p.Events(make([]pipeline.Event, 3))
	p.Free(1)
	p.Rewind()
	if got := kinds(p); !slices.Equal(got, []pipeline.Kind{pipeline.Data, pipeline.HeldSYN, pipeline.HeldSYN}) {
		t.Errorf("with one freed, the queue has %v", got)
	}

	errs := p.Write([]pipeline.Update{{Op: pipeline.Insert, Entry: pipeline.Pin{Sig: 1}}, {Op: pipeline.Insert, Entry: pipeline.Pin{Sig: 2}}})
	if !slices.Equal(errs, []error{nil, pipeline.ErrTableFull}) {
		t.Errorf("two pins for a table of one gave %v", errs)
	}
}

func FuzzProcess(f *testing.F) {
	segment := pipetest.Packet{From: caller, To: vip, Flags: "S", Options: []int{8}, Data: 1500}
	reply := pipetest.Packet{From: vip, To: caller, Flags: "A"}
	six := netip.MustParseAddrPort("[fd00::1]:80")
	for _, p := range []pipetest.Packet{segment, pipetest.TooBig(host.Addr(), reply), {From: six, To: six, Options: []int{8}, More: true}} {
		f.Add(p.Tagged(7))
	}
	p := pool(f, Options{EventQueue: 1}, 2)
	write(f, p, pipeline.Modify, pipeline.Bin{ID: 1, DIP: 2})
	write(f, p, pipeline.Insert, pipeline.VIP{Addr: six, ID: 2, BinCount: 2})
	f.Fuzz(func(t *testing.T, frame []byte) {
		before := bytes.Clone(frame)
		out := p.Process(0, 0, frame)
		ours := out.DIP != 0 || out.Segment.From == host || out.Reason.Drops()
		if !bytes.Equal(frame, before) || !ours && (out.Verdict != Fixed || !bytes.Equal(out.Frame, before)) {
			t.Errorf("%x became %x, and gave %+v", before, frame, out)
		}
	})
}

func BenchmarkSend(b *testing.B) {
	p, s := pool(b, Options{}, 1000), request(ACK)
	for port := uint16(0); b.Loop(); port++ {
		s.From = netip.AddrPortFrom(caller.Addr(), port)
		p.Send(0, s)
	}
}
