package experiment

import (
	"context"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dev/model"
)

// slot is the grain of connections' ends. Their beginnings are exact.
const slot = time.Millisecond

// traffic is IPv4 connections that come as a Poisson process, spread evenly over
// the VIPs, with uniform lifetimes. Each is a SYN, a SYN-ACK and two FINs.
type traffic struct {
	rate              float64 // a second
	shortest, longest time.Duration

	nextSYN time.Duration
	clients uint64
	ending  [][]flow // a ring of slots
	slots   int      // that have passed

	open, opened int
	latest       []flow          // a ring of those of the last 50 ms
	broken       map[uint64]bool // clients with a packet that reached another server than their SYN
}

// flow is an open connection, and where it began.
type flow struct {
	client uint64 // address and port
	server [4]byte
	vip    uint16
}

func (t *testbed) startTraffic(rate float64, shortest, longest time.Duration) {
	t.rate, t.shortest, t.longest = rate, shortest, longest
	t.latest = make([]flow, int(rate)/20)
	t.nextSYN, t.slots = t.Now(), int(t.Now()/slot)
	t.ending, t.broken = make([][]flow, longest/slot+3), map[uint64]bool{}
}

// pass lets d go by, under traffic.
func (t *testbed) pass(ctx context.Context, d time.Duration) error {
	for range d / slot {
		t.slots++
		end := time.Duration(t.slots) * slot
		for ; t.rate > 0 && t.nextSYN < end; t.nextSYN += t.Dice.Gap(t.rate) {
			t.RunUntil(t.nextSYN)
			t.clients++
			t.connect(scatter(t.clients), t.Dice.IntN(len(t.vips)))
		}
		t.RunUntil(end)
		due := &t.ending[t.slots%len(t.ending)]
		for _, f := range *due {
			t.disconnect(f)
		}
		*due = (*due)[:0]
	}
	return ctx.Err()
}

// scatter gives each number its own 48 bits, which look random. Clients in sequence
// would fill the bins more evenly than chance does, because a CRC is linear.
func scatter(n uint64) uint64 {
	const mask = 1<<48 - 1
	for range 2 {
		n = n * 0x9e3779b97f4b & mask
		n ^= n >> 23
	}
	return n
}

func clientOf(n uint64) netip.AddrPort {
	return netip.AddrPortFrom(address(uint32(n>>16), false), uint16(n))
}

func (t *testbed) connect(client uint64, vip int) {
	t.accept(client, vip, t.Send(model.Segment{From: clientOf(client), To: t.vips[vip], Flags: model.SYN, Seq: uint32(vip)}))
}

func (t *testbed) released(out model.Output) {
	if from := out.Segment.From; from.Addr().Is4() {
		t.accept(uint64(binary.BigEndian.Uint32(from.Addr().AsSlice()))<<16|uint64(from.Port()), int(out.Segment.Seq), out.Outcome)
	}
}

func (t *testbed) accept(client uint64, vip int, syn model.Outcome) {
	if !syn.Server.IsValid() {
		return // held
	}
	t.Send(model.Segment{From: syn.Server, To: clientOf(client), Flags: model.SYN | model.ACK})
	t.open++
	due := &t.ending[int((t.Now()+t.Dice.Between(t.shortest, t.longest))/slot+1)%len(t.ending)]
	f := flow{client, syn.Server.Addr().As4(), uint16(vip)}
	*due, t.latest[t.opened%len(t.latest)] = append(*due, f), f
	t.opened++
}

func (t *testbed) disconnect(f flow) {
	t.Send(model.Segment{From: netip.AddrPortFrom(netip.AddrFrom4(f.server), port), To: clientOf(f.client), Flags: model.FIN | model.ACK})
	t.send(f, model.FIN|model.ACK)
	t.open--
}

// send checks where a client's packet goes.
func (t *testbed) send(f flow, flags model.Flags) {
	if t.Send(model.Segment{From: clientOf(f.client), To: t.vips[f.vip], Flags: flags}).Server.Addr() != netip.AddrFrom4(f.server) {
		t.broken[f.client] = true
	}
}

// stirLatest has each of the newest connections send a packet. They are the ones
// that a move can miss, and the core pins those a few milliseconds later; without
// a packet in between, the miss would go unseen.
func (t *testbed) stirLatest() {
	for _, f := range t.latest[:min(t.opened, len(t.latest))] {
		t.send(f, model.ACK)
	}
}
