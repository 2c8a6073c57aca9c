package xdp

import (
	"context"
	"net/netip"
	"runtime"
	"sync"
	"testing"

	"github.com/prism-lb/prism/internal/pipeline"
	"github.com/prism-lb/prism/internal/pipeline/pipetest"
)

// untouched is a server whose requests stay as they are, so that the kernel can
// repeat one without help. They are dropped after their events are made.
var untouched = pipeline.DIP{ID: 1, Mode: pipeline.NextHop, Addr: server.Addr}

func TestReportsLeaveRoomForSYNs(t *testing.T) {
	const room = 1 << 16 / recordBytes
	p := open(t, Options{EventBuffer: 1 << 16})
	install(t, p, untouched)
	write(t, p, pipeline.Modify, pipeline.Bin{DIP: 1, Relearn: true})
	for lap := range 3 { // the ring wraps, also in the middle of a record
		for port := range uint16(room) {
			from := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(lap)}), port)
			must(t, run(p, pipetest.Packet{From: from, To: vip.Addr, Flags: "A"}.Frame(), 1))
		}
		must(t, run(p, request("S").Frame(), room))

		seen := map[pipeline.Kind]int{}
		for _, e := range drain(p) {
			if e.Number != uint32(lap*room+seen[e.Kind]) {
				t.Fatalf("after %v came %+v", seen, e)
			}
			seen[e.Kind]++
		}
		if seen[pipeline.SYN] < room/2-1 || seen[pipeline.Data] < room/2-1 {
			t.Errorf("a queue of %d held %v", room, seen)
		}
	}
	counts, err := p.BinCounts([]pipeline.BinID{0})
	if want := (pipeline.BinCount{SYNs: 3 * room, Others: 3 * room}); err != nil || counts[0] != want {
		t.Errorf("lost events must take their numbers too: counts are %v, %v, not %v", counts, err, want)
	}
}

// bombard runs a frame through the program on two threads, until the result is called.
func bombard(t *testing.T, p *Plane, frame []byte) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for n := 0; n < 30 && ctx.Err() == nil; n++ {
				if err := run(p, frame, 5000); err != nil {
					t.Error(err)
				}
			}
		})
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

func TestNoSYNBeyondTheFenceIsForwarded(t *testing.T) {
	p := open(t, Options{})
	install(t, p, untouched)
	count := func() uint32 {
		counts, err := p.BinCounts([]pipeline.BinID{0})
		must(t, err)
		return counts[0].SYNs
	}
	for range 20 {
		start := count()
		write(t, p, pipeline.Modify, pipeline.Bin{DIP: 1})
		stop := bombard(t, p, request("S").Frame())
		for count() == start {
			runtime.Gosched()
		}
		write(t, p, pipeline.Modify, pipeline.Bin{DIP: 1, Hold: true})
		fence := count()
		stop()

		numbers := map[uint32]bool{}
		for _, e := range drain(p) {
			if e.Number >= fence && e.Kind != pipeline.HeldSYN || numbers[e.Number] {
				t.Fatalf("with the fence at %d came %+v, whose number is new: %t", fence, e, !numbers[e.Number])
			}
			numbers[e.Number] = true
		}
		if made := int(count() - start); len(numbers) != made {
			t.Fatalf("%d numbers were taken, and %d seen", made, len(numbers))
		}
	}
}

func TestAPinnedPacketNeverSeesItsBinMove(t *testing.T) {
	p := open(t, Options{})
	install(t, p, untouched)
	pin := pipeline.Pin{Sig: sig, DIP: 1}
	for range 20 {
		stop := bombard(t, p, request("F").Frame()) // each reports the DIP that it was given
		var events []pipeline.Event
		for events == nil {
			events = drain(p)
		}
		write(t, p, pipeline.Insert, pin)
		write(t, p, pipeline.Modify, pipeline.Bin{DIP: 2}, pin, pin, pin)
		stop()
		for _, e := range append(events, drain(p)...) {
			if e.DIP != 1 {
				t.Fatalf("a pinned connection's packet went to DIP %d", e.DIP)
			}
		}
		write(t, p, pipeline.Modify, pipeline.Bin{DIP: 1})
		write(t, p, pipeline.Delete, pin)
	}
}
