package core

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

func ipv6(r *rig)         { r.vip.Address = netip.MustParseAddr("fd02::1") }
func directReturn(r *rig) { r.vip.ReturnPath = config.ReturnDirect }

// stateOf returns the state of a client's entry, or zero if it has none.
func (r *rig) stateOf(client netip.AddrPort) State {
	c, _ := r.b.Lookup(r.now, "web", client)
	return c.State
}

func TestWhatPacketsDoToAnEntry(t *testing.T) {
	type packet struct {
		server bool
		flags  model.Flags
		wait   time.Duration // before it
	}
	var (
		syn, synACK = packet{flags: model.SYN}, packet{server: true, flags: model.SYN}
		fin, finS   = packet{flags: model.FIN | model.ACK}, packet{server: true, flags: model.FIN}
		rst, rstS   = packet{flags: model.RST}, packet{server: true, flags: model.RST}
		laterSYN    = packet{flags: model.SYN, wait: 6 * time.Second}
		retry       = packet{flags: model.SYN, wait: 3 * time.Second}
		plain       = func(*rig) {}
	)
	for name, c := range map[string]struct {
		setup   func(*rig)
		packets []packet
		want    State
	}{
		"a SYN":                             {plain, []packet{syn, syn}, HalfOpen},
		"a handshake":                       {plain, []packet{syn, synACK}, Active},
		"a late SYN-ACK":                    {plain, []packet{synACK}, Active},
		"one side's FIN, repeated":          {plain, []packet{syn, synACK, fin, fin}, HalfClosed},
		"both FINs":                         {plain, []packet{syn, synACK, finS, fin}, Closing},
		"a RST":                             {plain, []packet{syn, synACK, rstS}, Closing},
		"a RST before the SYN-ACK":          {plain, []packet{syn, rst}, HalfOpen},
		"a FIN alone":                       {plain, []packet{fin}, OnlyFIN},
		"a FIN before its SYN":              {plain, []packet{fin, syn}, HalfOpen},
		"an old FIN before a handshake":     {plain, []packet{fin, syn, synACK, finS}, HalfClosed},
		"FINs with no SYN-ACK":              {plain, []packet{syn, fin, finS}, HalfOpen},
		"a reused port":                     {plain, []packet{syn, synACK, fin, finS, syn}, HalfOpen},
		"a reused port, FINs unseen":        {plain, []packet{syn, synACK, laterSYN, synACK, fin, finS}, Closing},
		"a reused port, FINs overtaken":     {plain, []packet{syn, synACK, syn, fin, finS, synACK}, Active},
		"IPv6, a SYN within the window":     {ipv6, []packet{syn, synACK, syn, synACK, fin, finS}, Closing},
		"IPv6, one of two sharers ends":     {ipv6, []packet{syn, synACK, laterSYN, synACK, fin, finS}, UnderTest},
		"IPv6, a sharer's SYN repeated":     {ipv6, []packet{syn, synACK, retry, retry, synACK, fin, finS}, UnderTest},
		"IPv6, both sharers end":            {ipv6, []packet{syn, synACK, laterSYN, synACK, fin, finS, fin, finS}, UnderTest},
		"IPv6, a reused port in the window": {ipv6, []packet{syn, synACK, fin, finS, syn}, HalfOpen},
		"direct return, a SYN":              {directReturn, []packet{syn}, Active},
		"direct return, a FIN":              {directReturn, []packet{syn, fin}, UnderTest},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, c.setup)
			f := flow{r.newClient(), r.web().DIPs[0].Addr}
			for _, p := range c.packets {
				r.run(p.wait + time.Millisecond)
				if p.server {
					r.reply(f, p.flags)
				} else {
					r.send(f.client, p.flags)
				}
			}
			r.run(100 * time.Millisecond)
			r.want("state", r.stateOf(f.client), c.want)
			r.run(2*tracker.MinTestAge + 2*idle)
			r.wantEmpty()
		})
	}
}

func TestAPlainConnectionClosesInWhateverOrderItsEventsArrive(t *testing.T) {
	for _, sources := range []uint8{1, 4} {
		for order := range 24 {
			r := newRig(t, 1, bins1, func(r *rig) { r.target.Sources = int(sources) })
			client, server := r.newClient(), r.web().DIPs[0].Addr
			for i, s := range []model.Segment{
				{From: client, To: r.address(), Flags: model.SYN}, {From: server, To: client, Flags: model.SYN | model.ACK},
				{From: client, To: r.address(), Flags: model.FIN | model.ACK}, {From: server, To: client, Flags: model.FIN | model.ACK},
			} {
				s.Source = uint8(i) % sources
				r.plane.Send(r.now, s)
			}
			r.withhold = func(pipeline.Event) bool { return true }
			r.step()
			for n := order; len(r.withheld) > 0; r.run(50 * time.Millisecond) {
				i := n % len(r.withheld)
				n /= len(r.withheld)
				r.b.Learn(r.now, r.withheld[i:i+1])
				r.withheld = slices.Delete(r.withheld, i, i+1)
			}
			r.want(fmt.Sprintf("state after order %d from %d sources", order, sources), r.stateOf(client), Closing)
			r.run(linger + time.Second)
			r.wantEmpty()
		}
	}
}

func TestWithoutNATAHalfOpenEntryIsTested(t *testing.T) {
	r := newRig(t, 1, bins1, viaNextHop)
	client := r.newClient()
	bypassed := flow{client, r.send(client, model.SYN)}
	r.open(1) // other replies do cross the switch
	r.keepBusy(5*time.Second, time.Second/2, bypassed)
	r.change(r.replaceFirst)
	r.wantAlive(bypassed)
}

func TestAChangeOfReturnPathForgetsNoConnection(t *testing.T) {
	r := newRig(t, 1, bins1, viaNextHop, directReturn)
	first := r.open(1) // its event is still queued
	r.change(func() { r.vip.ReturnPath = config.ReturnSwitch })
	r.open(1)
	r.keepBusy(5*time.Second, time.Second/2, first...)
	r.change(r.replaceFirst)
	r.wantAlive(first...)
}

func TestARSTThatFindsNoRoomIsWatchedLater(t *testing.T) {
	r := newRig(t, 1, bins1, func(r *rig) { r.global.MCTLimit = 4 })
	flows := r.open(2)
	r.send(flows[0].client, model.RST) // takes the one counter
	r.run(linger * 3 / 4)
	r.send(flows[1].client, model.RST)
	r.keepBusy(3*linger, linger/4, flows[1])
	r.want("state", r.stateOf(flows[1].client), Active)
}

func TestADownloadThatWasForgottenIsFoundBeforeItsBinMoves(t *testing.T) {
	r := newRig(t, 1, bins1, viaNextHop, directReturn, func(r *rig) { r.global.MCTLimit = 3 })
	flows := r.open(2)
	r.close(flows...)
	r.keepBusy(2*r.vip.HalfCloseTimeout, time.Second/4, flows[0])
	r.want("entries", r.status().Entries, 0)
	r.replaceFirst()
	r.configure()
	r.keepBusy(time.Second, time.Second/4, flows[0])
	r.want("shares", r.shares(), []int{0, 1})
	r.run(r.vip.HalfCloseTimeout + 2*time.Second)
	r.wantDrain(DIPDrained, "")
}

// PRISM_LONG=1 makes it 100,000 connections a second.
func TestDirectReturnScales(t *testing.T) {
	rate := 600
	if os.Getenv("PRISM_LONG") != "" {
		rate = 100_000
	}
	r := newRig(t, 100, viaNextHop, directReturn, defaultTimeouts, func(r *rig) { r.vip.Bins = 1000 })
	clients := 0
	for second := range 300 {
		if second == 150 || second == 160 {
			r.pool.DIPs[(second-150)/10].AdminStatus = config.AdminDrain
			r.configure()
		}
		for range 10 {
			for range rate / 10 {
				clients++
				c := netip.AddrPortFrom(netip.AddrFrom4([4]byte{byte(100 + clients>>24), byte(clients >> 16), byte(clients >> 8), byte(clients)}), uint16(1024+clients*7919%60000))
				if r.send(c, model.SYN).IsValid() {
					r.send(c, model.FIN|model.ACK)
				}
			}
			for r.now += 100 * time.Millisecond; r.step(); {
			}
		}
		// A bin that is to move is listened to for a moment, and no other.
		if v, n := r.web(), r.relearningBins(); v.IncompleteBins > 0 || n > v.Update.BinsLeft+v.Update.BinsDiverted+10*oneIf(second/10 == 15 || second/10 == 16) {
			t.Fatalf("after %d s, %d bins are incomplete and %d report their packets", second, v.IncompleteBins, n)
		}
	}
	r.must(r.b.Check())
	r.want("relearning bins", r.relearningBins(), 0)
	for _, d := range r.web().DIPs {
		if d.Name == "s1" || d.Name == "s2" {
			r.want(d.Name+" "+d.Reason, d.State, DIPDrained)
		}
	}
	t.Logf("%d connections, %d entries, %d tests, removed %v", clients, r.status().Entries, r.status().Tests, r.status().Totals.Removed)
}

func TestAHalfOpenEntryGoesOnlyIfItsAnswerWouldHaveBeenSeen(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*rig)
		want      State
	}{
		"the server answers others": {func(r *rig) { r.open(1) }, 0},
		"no reply is seen at all":   {func(*rig) {}, 0},
		"an event is lost": {func(r *rig) {
			f := r.open(1)
			r.withhold = isKind(pipeline.ServerFIN)
			r.close(f...)
		}, UnderTest},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, bins1)
			client := r.newClient()
			r.send(client, model.SYN)
			c.meanwhile(r)
			r.run(r.global.SYNACKTimeout - time.Second/2)
			r.want("state before the timeout", r.stateOf(client), HalfOpen)
			r.run(2 * time.Second)
			r.want("state after it", r.stateOf(client), c.want)
			r.want("unanswered", r.web().DIPs[0].Unanswered, name == "no reply is seen at all")
		})
	}
}

func TestAClosedPinStaysWhileItShowsPackets(t *testing.T) {
	for off, broken := range map[Safeguard]int{0: 0, Linger: 1} {
		r := newRig(t, 1, bins1, without(off))
		flows := r.open(1)
		r.change(r.replaceFirst)
		r.close(flows...)
		for range 10 {
			r.run(linger * 3 / 4)
			r.want("broken", r.broken(flows...), broken)
		}
		r.run(3 * linger)
		r.wantEmpty()
	}
}

func TestTrafficOutlivesAStaleRST(t *testing.T) {
	r := newRig(t, 1, bins1)
	flows := r.open(1)
	for _, pins := range []int{0, 1} {
		r.send(flows[0].client, model.RST)
		r.keepBusy(3*linger, linger/4, flows...)
		r.want("state", r.stateOf(flows[0].client), Active)
		r.want("pins", r.status().Pins, pins)
		r.change(r.replaceFirst)
	}
	r.keepBusy(3*idle, idle-time.Second/2, flows...)
}

func TestSuspectsAreTested(t *testing.T) {
	for name, limit := range map[string]int{"one by one": 0, "by listening, as the table fills": 40} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, func(r *rig) { r.global.MCTLimit, r.global.MaxConnections = limit, 250 })
			quiet, _ := r.open(20), r.open(200)
			r.keepBusy(tracker.MinTestAge-idle, idle-time.Second/2, quiet...)
			r.want("entries before any is a suspect", r.status().Entries, 220)
			r.keepBusy(3*idle, idle-time.Second/2, quiet...)
			if n := r.status().Entries; n > 20 && (limit == 0 || n >= 250*3/4) {
				t.Fatalf("%d entries are left", n)
			}
			r.change(r.replaceFirst)
			r.wantAlive(quiet...)
		})
	}
}

func TestDirectReturnWaitsOutADownload(t *testing.T) {
	r := newRig(t, 1, bins1, directReturn)
	flows := r.open(1)
	r.send(flows[0].client, model.FIN|model.ACK)
	patience := r.vip.HalfCloseTimeout
	r.keepBusy(3*patience, patience-time.Second, flows...)
	r.replaceFirst()
	r.configure()
	r.keepBusy(3*patience, patience-time.Second, flows...)
	r.run(patience + 2*time.Second)
	r.wantEmpty()
}
