package core

import (
	"net/netip"
	"testing"
	"time"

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
		"a FIN before its SYN":              {plain, []packet{fin, syn}, HalfClosed},
		"an old FIN before a handshake":     {plain, []packet{fin, syn, synACK, finS}, HalfClosed},
		"FINs with no SYN-ACK":              {plain, []packet{syn, fin, finS}, UnderTest},
		"a reused port":                     {plain, []packet{syn, synACK, fin, finS, syn}, HalfOpen},
		"a reused port, FINs unseen":        {plain, []packet{syn, synACK, laterSYN, synACK, fin, finS}, Closing},
		"a reused port, FINs overtaken":     {plain, []packet{syn, synACK, syn, fin, finS}, UnderTest},
		"IPv6, a SYN within the window":     {ipv6, []packet{syn, synACK, syn, synACK, fin, finS}, Closing},
		"IPv6, one of two sharers ends":     {ipv6, []packet{syn, synACK, laterSYN, synACK, fin, finS}, Active},
		"IPv6, a sharer's SYN repeated":     {ipv6, []packet{syn, synACK, retry, retry, synACK, fin, finS}, Active},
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
			r.run(2*minTestAge + 2*idle)
			r.wantEmpty()
		})
	}
}

func TestALateFINIsDoubtedOnlyIfItsOwnSignatureOvertookIt(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*rig, flow)
		want      State
	}{
		"another connection":   {func(r *rig, _ flow) { r.open(1) }, Closing},
		"too many to list":     {func(r *rig, _ flow) { r.open(maxSpans) }, UnderTest},
		"its port, used again": {func(r *rig, f flow) { r.send(r.openFrom(f.client).client, model.FIN|model.ACK) }, UnderTest},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, bins1)
			f := r.open(1)[0]
			r.withhold = isKind(pipeline.ServerFIN)
			r.close(f)
			c.meanwhile(r, f)
			r.run(50 * time.Millisecond)
			r.b.Learn(r.now, r.withheld)
			r.want("state", r.stateOf(f.client), c.want)
		})
	}
}

func TestASYNThatComesAfterItsFINsDoesNotTimeOut(t *testing.T) {
	for _, laterSYNs := range []int{0, 1} {
		r := newRig(t, 1, bins1)
		r.withhold = isKind(pipeline.SYN)
		f := r.open(1)[0]
		r.close(f)
		r.step()
		r.withhold = nil
		r.open(laterSYNs)
		r.step()
		r.b.Learn(r.now, r.withheld)
		r.open(1) // the server is seen to answer
		r.run(r.global.SYNACKTimeout + 2*time.Second)
		r.want("state", r.stateOf(f.client), UnderTest)
	}
}

func TestAHalfOpenEntryGoesOnlyIfItsAnswerWouldHaveBeenSeen(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*rig)
		want      State
	}{
		"the server answers others": {func(r *rig) { r.open(1) }, 0},
		"no reply is seen at all":   {func(*rig) {}, UnderTest},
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
	for name, limit := range map[string]int{"one by one": 0, "by relearning": 40} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, func(r *rig) { r.global.MCTLimit = limit })
			quiet, _ := r.open(20), r.open(200)
			r.keepBusy(minTestAge-idle, idle-time.Second/2, quiet...)
			r.want("entries before any is a suspect", r.status().Entries, 220)
			r.keepBusy(3*idle, idle-time.Second/2, quiet...)
			r.want("entries", r.status().Entries, 20)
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
