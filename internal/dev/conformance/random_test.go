package conformance

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// world is a seeded choice of tables, and of traffic for them.
type world struct {
	*rand.Rand
	entries []pipeline.Entry
	vips    []pipeline.VIP
	servers map[pipeline.VIPID][]pipeline.DIP
	bins    []pipeline.BinID
	pins    []pipeline.Signature
	bursts  [][][]byte
}

func pick[T any](w *world, items ...T) T { return items[w.IntN(len(items))] }

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w *world) end(f family) netip.AddrPort {
	b := f.client.Addr().AsSlice()
	for i := range b {
		b[i] = byte(w.Uint32())
	}
	a, _ := netip.AddrFromSlice(b)
	return netip.AddrPortFrom(a, uint16(w.Uint32()))
}

func familyOf(a netip.AddrPort) family {
	if a.Addr().Is4() {
		return ipv4
	}
	return ipv6
}

func newWorld(seed uint64, flows int) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), servers: map[pipeline.VIPID][]pipeline.DIP{}}
	for _, f := range families {
		for _, mode := range list(pipeline.NAT, pipeline.NAT, pipeline.NextHop, pipeline.VXLAN) {
			w.addVIP(f, mode)
		}
		w.entries = append(w.entries, pipeline.Exempt{Prefix: netip.PrefixFrom(w.end(f).Addr(), 3).Masked()})
	}
	for range flows {
		w.addFlow()
	}
	return w
}

func (w *world) addVIP(f family, mode pipeline.Mode) {
	id := pipeline.VIPID(len(w.vips) + 1)
	v := pipeline.VIP{Addr: w.end(f), ID: id, BinBase: pipeline.BinID(id) * 100_003, BinCount: uint32(5 + w.IntN(30)), Closed: id == 2}
	w.vips, w.entries = append(w.vips, v), append(w.entries, v)
	back := pipeline.Return{From: v.Addr, VIPAddr: v.Addr, VIP: id, BinBase: v.BinBase, BinCount: v.BinCount}
	if mode != pipeline.NAT {
		w.entries = append(w.entries, back)
	}
	for i, h := range list(pipeline.Hop{}, hop, taggedHop, backHop) {
		d := pipeline.DIP{ID: pipeline.DIPID(int(id)*1000 + i), VIP: id, Mode: mode, Addr: w.end(f), Hop: h}
		switch mode {
		case pipeline.NAT:
			back.From, back.DIP = d.Addr, d.ID
			w.entries = append(w.entries, back)
		case pipeline.VXLAN:
			// XDP routes an IPv4 tunnel without a hop by itself, which its own tests cover.
			outer := families[(i+1)%2]
			d.Addr, d.TunnelSource, d.VNI = w.end(outer), w.end(outer).Addr(), w.Uint32N(1<<24)
		}
		w.servers[id], w.entries = append(w.servers[id], d), append(w.entries, d)
	}
	for i := range pipeline.BinID(v.BinCount) {
		bin := pipeline.Bin{ID: v.BinBase + i, DIP: w.dip(id), Hold: w.oneIn(6), Relearn: w.oneIn(3)}
		w.bins, w.entries = append(w.bins, bin.ID), append(w.entries, bin)
	}
}

func (w *world) dip(vip pipeline.VIPID) pipeline.DIPID {
	if w.oneIn(8) {
		return pick[pipeline.DIPID](w, 0, 0, 999)
	}
	return pick(w, w.servers[vip]...).ID
}

// addFlow adds a new client's packets. They are sent together, so that no test
// depends on how soon the repeat filter forgets.
func (w *world) addFlow() {
	v := pick(w, w.vips...)
	f := familyOf(v.Addr)
	client, server := w.end(f), v.Addr
	if d := pick(w, w.servers[v.ID]...); d.Mode == pipeline.NAT {
		server = d.Addr
	}
	if w.oneIn(5) {
		pin := pipeline.Pin{Sig: pipeline.Sign(v.ID, client), DIP: w.dip(v.ID)}
		w.pins, w.entries = append(w.pins, pin.Sig), append(w.entries, pin)
	}
	var burst [][]byte
	for range 1 + w.IntN(4) {
		p := w.decorate(packet{From: client, To: v.Addr, Flags: pick(w, "S", "S", "A", "A", "A", "PA", "FA", "R", "SA", "SF", "")})
		switch w.IntN(10) {
		case 0, 1:
			p.From, p.To = server, client
		case 2:
			p = w.decorate(pipetest.TooBig(w.end(f).Addr(), from(to(p, client), v.Addr)))
		case 3:
			p = w.decorate(pipetest.TooBig(pick(w, w.end(f), server).Addr(), to(p, server)))
		}
		burst = append(burst, w.damage(p))
	}
	w.bursts = append(w.bursts, burst)
}

func (w *world) decorate(p packet) packet {
	p.TTL, p.TOS = pick[uint8](w, 1, 2, 64, 64, 64, 255), uint8(w.Uint32())
	p.Data = pick(w, 0, 0, w.IntN(100), 1340+w.IntN(100))
	if w.oneIn(4) {
		p.Options = pick(w, list(8), list(16, 24), list(8, 8, 8))
	}
	if w.oneIn(12) {
		p.More, p.Fragment = w.oneIn(2), pick[uint16](w, 0, 0, 1, 4096)
	}
	return p
}

// damage spares the Ethernet header, since the kernel drops a frame that ends in its VLAN tag.
func (w *world) damage(p packet) []byte {
	frame := p.Tagged(pick[uint16](w, 0, 0, 7))
	ip := len(frame) - len(p.Bytes())
	headers := min(len(frame)-ip, 130)
	for w.oneIn(4) {
		frame[ip+w.IntN(1+w.IntN(headers))] ^= pick(w, byte(w.Uint32()), 1<<w.IntN(8))
	}
	if w.oneIn(8) {
		return frame[:min(ip+2+w.IntN(headers), len(frame))]
	}
	return frame
}

// runRandom compares a data plane with the model.
func runRandom(t *testing.T, r *rig) {
	flows := 1000
	if os.Getenv("PRISM_LONG") != "" {
		flows = 40_000
	}
	w, reference := newWorld(1, flows), new(rig)
	plane := model.New(model.Options{OnRelease: reference.catchFromModel})
	must(t, errors.Join(plane.Write(updates(pipeline.Insert, w.entries))...))
	r.write(t, pipeline.Insert, w.entries...)
	defer r.write(t, pipeline.Delete, w.entries...)

	var got, want results
	agree := func() {
		t.Helper()
		events := make([]pipeline.Event, plane.Queued())
		plane.Free(plane.Events(events))
		got, want = results{}, results{reference.outputs, events, plane.Punts()}
		reference.outputs = nil
		r.collect(&got, want)
		if compare(t, got, want); t.Failed() {
			t.FailNow()
		}
	}
	var held []pipeline.Punt
	for bursts := range slices.Chunk(w.bursts, 5) { // on a link with offloads, BMv2 can queue only 31 frames
		for _, frame := range slices.Concat(bursts...) {
			reference.catchFromModel(plane.Process(0, inPort, frame))
			must(t, r.send(frame))
		}
		agree()
		held = append(held, want.punts...)
	}
	r.settle(t)
	sameCounts(t, r, plane, w)

	for punts := range slices.Chunk(held, 20) {
		must(t, r.Release(t.Context(), punts))
		for _, punt := range punts {
			must(t, plane.Release(punt))
		}
		agree()
	}
	r.settle(t)
}

func sameCounts(t *testing.T, r *rig, plane *model.Plane, w *world) {
	same := func(what string, got, want any, errs ...error) {
		must(t, errors.Join(errs...))
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s are\n%v, not\n%v", what, got, want)
		}
	}
	counters, err := plane.Counters()
	same("the counters", r.counters(t), counters, err)
	for reason := pipeline.Reason(1); reason < pipeline.Reasons; reason++ {
		unreachable := slices.Contains(list(pipeline.SYNRateLimit, pipeline.PuntLost, pipeline.NoHeadroom), reason)
		if counters.Reasons[reason.String()] == 0 && !unreachable {
			t.Errorf("no packet was counted as %v, so the traffic is too tame", reason)
		}
	}
	gotBins, err1 := r.BinCounts(t.Context(), w.bins)
	wantBins, err2 := plane.BinCounts(w.bins)
	same("the bins' counts", gotBins, wantBins, err1, err2)
	gotHits, err1 := r.PinHits(t.Context(), w.pins)
	wantHits, err2 := plane.PinHits(w.pins)
	same("the pins' hits", gotHits, wantHits, err1, err2)
}
