package xdp

import (
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// untouched is a server whose requests stay as they are, so that the kernel can
// repeat one without help. They are dropped after their events are made.
var untouched = pipeline.DIP{ID: 1, Mode: pipeline.NextHop, Addr: server.Addr}

func TestEachKindOfEventKeepsToItsShare(t *testing.T) {
	const room = 1 << 16 / recordBytes
	newHost(t, "Ethernet0")
	o := Options{Ports: map[string]uint16{"Ethernet0": 0}, StateDir: t.TempDir(), EventBuffer: 1 << 16}
	must(t, open(t, o).Close())
	o.EventBuffer = 0 // the shares are those of the queue that is adopted

	for _, p := range planes(t, open(t, o), model.Options{EventQueue: room}) {
		write(t, p, pipeline.Insert, vip, untouched, pipeline.Bin{DIP: 1, Relearn: true})
		for lap := range 3 { // the ring wraps, also in the middle of a record
			for _, flags := range []string{"A", "F", "S"} {
				for port := range uint16(room) {
					from := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(lap)}), port)
					p.send(pipetest.Packet{From: from, To: vip.Addr, Flags: flags})
				}
			}
			first := map[pipeline.Kind]int{pipeline.Data: 2 * lap * room, pipeline.ClientFIN: (2*lap + 1) * room, pipeline.SYN: lap * room}
			seen := map[pipeline.Kind]int{}
			for _, e := range drain(p) {
				if e.Number != uint32(first[e.Kind]+seen[e.Kind]) {
					t.Fatalf("%s: lost events must take their numbers too, but after %v came %+v", p.name, seen, e)
				}
				seen[e.Kind]++
			}
			queued := 0
			for _, kind := range []pipeline.Kind{pipeline.Data, pipeline.ClientFIN, pipeline.SYN} {
				if queued += seen[kind]; queued != kind.QueueRoom(room) {
					t.Fatalf("%s: a queue of %d held %v", p.name, room, seen)
				}
			}
		}
	}
}

// bombard has threads run a frame through the program, no more often than the
// queue has room for. The result reports whether they are still at it.
func bombard(t *testing.T, p *Plane, frame []byte, threads int32) (busy func() bool) {
	var running atomic.Int32
	running.Store(threads)
	for range threads {
		go func() {
			defer running.Add(-1)
			if err := run(p, frame, 300_000/uint32(threads)); err != nil {
				t.Error(err)
			}
		}()
	}
	return func() bool { return running.Load() > 0 }
}

func binCount(t *testing.T, p *Plane) pipeline.BinCount {
	counts, err := p.BinCounts([]pipeline.BinID{0})
	must(t, err)
	return counts[0]
}

// What holds for a hold holds for any write to the bin, and a DIP tells them apart.
func TestASYNBeyondTheFenceSeesTheWriteBeforeIt(t *testing.T) {
	p := open(t, Options{})
	write(t, p, pipeline.Insert, vip, pipeline.Bin{})
	for range 5 {
		write(t, p, pipeline.Modify, pipeline.Bin{})
		fences := []uint32{binCount(t, p).SYNs} // by DIP
		for busy := bombard(t, p, request("S").Frame(), 2); busy(); {
			if dip := len(fences); dip < p.capacity.DIPs {
				write(t, p, pipeline.Modify, pipeline.Bin{DIP: pipeline.DIPID(dip)})
				fences = append(fences, binCount(t, p).SYNs)
			}
		}
		seen := make([]bool, binCount(t, p).SYNs-fences[0])
		for _, e := range drain(p) {
			if next := int(e.DIP) + 1; next < len(fences) && e.Number >= fences[next] {
				t.Fatalf("%+v is beyond the fence of DIP %d, at %d", e, next, fences[next])
			}
			seen[e.Number-fences[0]] = true
		}
		if len(seen) < 300_000 || slices.Contains(seen, false) {
			t.Fatalf("the SYNs took %d numbers, and one is unseen: %t", len(seen), slices.Contains(seen, false))
		}
	}
}

func TestAPinnedPacketNeverSeesItsBinMove(t *testing.T) {
	p := open(t, Options{})
	install(t, p, untouched)
	pin := pipeline.Pin{Sig: sig, DIP: 1}
	for range 5 {
		busy := bombard(t, p, request("F").Frame(), 1) // each reports the DIP that it was given
		letAPacketPass := func() {
			for before := binCount(t, p).Others; busy() && binCount(t, p).Others < before+2; {
				runtime.Gosched()
			}
		}
		for busy() {
			write(t, p, pipeline.Insert, pin)
			for _, dip := range []pipeline.DIPID{2, 1} {
				write(t, p, pipeline.Modify, pipeline.Bin{DIP: dip})
				letAPacketPass()
			}
			write(t, p, pipeline.Delete, pin)
		}
		events := drain(p)
		if i := slices.IndexFunc(events, func(e pipeline.Event) bool { return e.DIP != 1 }); i >= 0 || events == nil {
			t.Fatalf("of %d packets of a pinned connection, number %d went elsewhere", len(events), i)
		}
	}
}
