package p4client_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

const patience = time.Minute

var (
	addrPort = netip.MustParseAddrPort

	vip = pipeline.VIP{Addr: addrPort("10.200.0.1:80"), ID: 1, BinBase: 5, BinCount: 1}
	dip = pipeline.DIP{ID: 7, VIP: 1, Addr: addrPort("10.0.1.2:8080")}
	bin = pipeline.Bin{ID: 5, DIP: 7}
	syn = model.Segment{From: addrPort("192.0.2.7:41000"), To: vip.Addr, Flags: model.SYN}
	sig = pipeline.Sign(vip.ID, syn.From)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func receive[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatal("nothing was received")
		panic("unreachable")
	}
}

func equal(t testing.TB, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func connect(t testing.TB, o p4client.Options) *p4client.Target {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	c, err := p4client.Connect(ctx, o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func updates(op pipeline.Op, entries ...pipeline.Entry) (all []pipeline.Update) {
	for _, e := range entries {
		all = append(all, pipeline.Update{Op: op, Entry: e})
	}
	return all
}

func write(t testing.TB, c *p4client.Target, op pipeline.Op, entries ...pipeline.Entry) {
	t.Helper()
	if errs, err := c.Write(context.Background(), updates(op, entries...)); errs != nil || err != nil {
		t.Fatal(errs, err)
	}
}

// install writes entries that last as long as the test.
func install(t testing.TB, c *p4client.Target, entries ...pipeline.Entry) {
	t.Helper()
	write(t, c, pipeline.Insert, entries...)
	t.Cleanup(func() { write(t, c, pipeline.Delete, entries...) })
}

// TestEveryTarget asks the same of the driver on Prism's server and on BMv2.
func TestEveryTarget(t *testing.T) {
	run := func(t *testing.T, address string) {
		o := p4client.Options{Address: address, Timeout: patience}
		first := connect(t, o)
		equal(t, first.Loaded(), true)
		equal(t, first.Capacity(), pipeline.FullCapacity())
		t.Run("entries", func(t *testing.T) { testEntries(t, first) })
		t.Run("idempotence", func(t *testing.T) { testIdempotence(t, first) })
		t.Run("full table", func(t *testing.T) { testFullTable(t, first) })
		t.Run("packets", func(t *testing.T) { testPackets(t, first) })
		t.Run("standby", func(t *testing.T) { testStandby(t, first, o) })
	}
	t.Run("prism", func(t *testing.T) {
		address, _ := devicetest.Serve(t, model.New(model.Options{}))
		run(t, address)
	})
	t.Run("bmv2", func(t *testing.T) { run(t, devicetest.BMv2(t).Address()) })
}

func testEntries(t *testing.T, c *p4client.Target) {
	hop := pipeline.Hop{Port: 12, VLAN: 4095, SrcMAC: [6]byte{0, 1, 2, 3, 4, 5}, DstMAC: [6]byte{255, 7, 8, 9, 10, 0}}
	vip6 := addrPort("[2001:db8::1]:443")
	entries := []pipeline.Entry{
		vip, pipeline.VIP{Addr: vip6, ID: 4095, BinBase: pipeline.MaxBins - 3, BinCount: 3, Closed: true},
		pipeline.Return{From: dip.Addr, VIPAddr: vip.Addr, VIP: 1, DIP: 7, BinBase: 5, BinCount: 1},
		pipeline.Return{From: vip6, VIPAddr: vip6, VIP: 2, BinCount: 1000},
		bin, pipeline.Bin{}, pipeline.Bin{ID: 1, Hold: true}, pipeline.Bin{ID: pipeline.MaxBins - 1, DIP: 65535, Relearn: true},
		pipeline.Pin{}, pipeline.Pin{Sig: 1<<64 - 1, DIP: 256},
		dip, pipeline.DIP{ID: 8, VIP: 2, Mode: pipeline.NextHop, Addr: addrPort("[2001:db8::8]:1"), Hop: hop},
		pipeline.DIP{ID: 65535, VIP: 3, Mode: pipeline.VXLAN, Addr: dip.Addr, VNI: 1<<24 - 1, TunnelSource: netip.MustParseAddr("10.9.9.9"), TunnelMTU: 9000},
	}
	for _, prefix := range []string{"0.0.0.0/0", "10.1.0.0/17", "10.1.2.3/32", "::/0", "2001:db8::/33", "::1/128"} {
		entries = append(entries, pipeline.Exempt{Prefix: netip.MustParsePrefix(prefix)})
	}
	install(t, c, entries...)

	var want, got []string
	for _, e := range entries {
		equal(t, must(c.Lookup(t.Context(), e)), e)
		want = append(want, fmt.Sprint(e))
	}
	s := must(c.Snapshot(t.Context()))
	got = slices.Concat(texts(s.VIPs), texts(s.Returns), texts(s.Exempts), texts(s.Bins), texts(s.Pins), texts(s.DIPs))
	slices.Sort(got)
	slices.Sort(want)
	equal(t, got, want)

	for _, limit := range []pipeline.SYNLimit{{VIP: 9, Rate: 1000}, {VIP: 9}} {
		write(t, c, pipeline.Modify, limit)
		equal(t, must(c.Lookup(t.Context(), pipeline.SYNLimit{VIP: 9})), limit)
	}
}

func texts[E any](entries []E) (all []string) {
	for _, e := range entries {
		all = append(all, fmt.Sprint(e))
	}
	return all
}

func testIdempotence(t *testing.T, c *p4client.Target) {
	write(t, c, pipeline.Modify, pipeline.Pin{Sig: 1, DIP: 1})
	write(t, c, pipeline.Insert, pipeline.Pin{Sig: 2, DIP: 2}, pipeline.Pin{Sig: 1, DIP: 3})
	equal(t, must(c.Lookup(t.Context(), pipeline.Pin{Sig: 1})), pipeline.Pin{Sig: 1, DIP: 3})

	errs := must(c.Write(t.Context(), updates(pipeline.Delete, pipeline.Pin{Sig: 1}, pipeline.Bin{ID: pipeline.MaxBins}, nil, pipeline.Pin{Sig: 3}, pipeline.Pin{Sig: 2})))
	for i, want := range []error{nil, pipeline.ErrInvalid, pipeline.ErrInvalid, nil, nil} {
		if !errors.Is(errs[i], want) {
			t.Errorf("update %d: %v, want %v", i, errs[i], want)
		}
	}
	_, err := c.Lookup(t.Context(), pipeline.Pin{Sig: 2})
	equal(t, err, pipeline.ErrNotFound)
}

func testFullTable(t *testing.T, c *p4client.Target) {
	const excess = 1500 // more errors than gRPC's metadata takes by default
	var entries []pipeline.Entry
	for i := range c.Capacity().Exempts + excess {
		entries = append(entries, pipeline.Exempt{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 32)})
	}
	defer write(t, c, pipeline.Delete, entries...)
	var accepted []pipeline.Entry
	for i, err := range must(c.Write(t.Context(), updates(pipeline.Insert, entries...))) {
		if err == nil {
			accepted = append(accepted, entries[i])
		} else if !errors.Is(err, pipeline.ErrTableFull) {
			t.Fatalf("insert %d: %v", i, err)
		}
	}
	equal(t, len(accepted), c.Capacity().Exempts)
	write(t, c, pipeline.Insert, accepted...) // only those that are there can be written again
}

func testPackets(t *testing.T, c *p4client.Target) {
	install(t, c, vip, dip, pipeline.Bin{ID: bin.ID, DIP: dip.ID, Hold: true}, pipeline.Pin{Sig: sig})
	send := func(want pipeline.Event) {
		t.Helper()
		equal(t, c.Release(t.Context(), []pipeline.Punt{{Port: 3, Frame: syn.Frame()}}), nil)
		batch := receive(t, c.Events())
		equal(t, batch.Events, []pipeline.Event{want})
		batch.Ack()
	}
	send(pipeline.Event{Kind: pipeline.HeldSYN, Sig: sig, Bin: bin.ID, DIP: dip.ID})
	equal(t, receive(t, c.Punts()), pipeline.Punt{Sig: sig, Bin: bin.ID, Port: 3, Frame: syn.Frame()})
	write(t, c, pipeline.Modify, bin)
	send(pipeline.Event{Kind: pipeline.SYN, Sig: sig, Bin: bin.ID, DIP: dip.ID, Number: 1})

	equal(t, must(c.BinCounts(t.Context(), []pipeline.BinID{5, 6, 5})), []pipeline.BinCount{{SYNs: 2}, {}, {SYNs: 2}})
	equal(t, must(c.PinHits(t.Context(), []pipeline.Signature{sig})), []uint64{2})
	equal(t, must(c.PinHits(t.Context(), []pipeline.Signature{sig + 1, sig})), []uint64{0, 2})
	eventually(t, "the forwarded SYN is counted", func() bool { return must(c.Counters(t.Context())).DIPs[dip.ID].Packets == 1 })

	write(t, c, pipeline.Modify, pipeline.Bin{ID: bin.ID})
	send(pipeline.Event{Kind: pipeline.HeldSYN, Sig: sig, Bin: bin.ID, Number: 2})
	eventually(t, "the drop is counted", func() bool { return must(c.Counters(t.Context())).Reasons["no_server"] == 1 })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not so in time: %s", what)
		}
	}
}

// testStandby has two more agents wait, and take over one after the other.
func testStandby(t *testing.T, c *p4client.Target, o p4client.Options) {
	waiting, connected := make(chan struct{}, 2), make(chan *p4client.Target, 2)
	o.Standby = func() { waiting <- struct{}{} }
	for range 2 {
		go func() {
			next, err := p4client.Connect(t.Context(), o)
			if err != nil {
				t.Error(err)
			}
			connected <- next
		}()
		receive(t, waiting)
	}
	for turn := range pipeline.DIPID(2) {
		pin := pipeline.Pin{Sig: 1, DIP: turn}
		write(t, c, pipeline.Insert, pin)
		equal(t, len(connected), 0)
		c.Close()
		if _, err := c.Write(t.Context(), updates(pipeline.Delete, pin)); err == nil || !strings.Contains(err.Error(), "closed") {
			t.Fatalf("a write after Close: %v", err)
		}
		if c = receive(t, connected); c == nil {
			return
		}
		equal(t, c.Loaded(), false)
		equal(t, must(c.Snapshot(t.Context())).Pins, []pipeline.Pin{pin})
	}
	c.Close()
}
