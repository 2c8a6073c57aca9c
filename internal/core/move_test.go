package core

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

func writesBin(job *Job, matches func(pipeline.Bin) bool) bool {
	return slices.ContainsFunc(job.Writes, func(u pipeline.Update) bool {
		e, ok := u.Entry.(pipeline.Bin)
		return ok && matches(e)
	})
}

func holds(e pipeline.Bin) bool { return e.Hold }

func isKind(kinds ...pipeline.Kind) func(pipeline.Event) bool {
	return func(e pipeline.Event) bool { return slices.Contains(kinds, e.Kind) }
}

func TestAFifthServerPinsAFifth(t *testing.T) {
	r := newRig(t, 4, func(r *rig) { r.vip.Bins = 100 })
	flows := r.open(5000)
	r.run(time.Second)
	r.addServer()
	forecast := slices.Collect(r.b.Preview(r.config()))
	r.change(func() {})

	r.wantState(VIPActive, "")
	r.want("shares", r.shares(), []int{20, 20, 20, 20, 20})
	pins := r.status().Pins
	if pins < 800 || pins > 1000 {
		t.Fatalf("%d pins, want a little under 1000", pins)
	}
	r.want("forecast", forecast, []Forecast{{VIP: "web", Bins: 20, Pins: pins}})
	r.want("listed pins", len(r.b.Pins(r.now, 1<<20)), pins)
	r.wantAlive(flows...)

	r.close(flows...)
	r.run(2 * linger)
	r.wantEmpty()
}

func TestWithoutPinningConnectionsBreak(t *testing.T) {
	r := newRig(t, 1, without(Pinning))
	flows := r.open(10)
	r.change(r.replaceFirst)
	r.want("broken", r.broken(flows...), 10)
}

func TestTheFenceWaitsForALateEvent(t *testing.T) {
	for off, broken := range map[Safeguard]int{0: 0, Fence: 1} {
		r := newRig(t, 1, bins1, without(off))
		r.withhold = func(pipeline.Event) bool { return true }
		flows := r.open(1)
		r.replaceFirst()
		r.configure()
		r.run(100 * time.Millisecond)
		r.want("broken while the event is late", r.broken(flows...), broken)

		r.withhold = nil
		r.b.Learn(r.now, r.withheld)
		r.run(time.Second)
		r.want("shares", r.shares(), []int{0, 1})
		r.want("broken", r.broken(flows...), broken)
	}
}

func TestAHeldSYNReachesTheNewServer(t *testing.T) {
	r := newRig(t, 1, bins1)
	client := r.newClient()
	r.afterJob = func(job *Job) {
		if writesBin(job, holds) {
			r.want("the server of a SYN during the hold", r.send(client, model.SYN), netip.AddrPort{})
		}
	}
	r.change(r.replaceFirst)
	r.want("its server", r.released[client].String(), "10.0.2.2:80")
	r.want("held", r.web().Update.HeldSYNs, 1)
}

func TestBinsMoveAsRoomAppears(t *testing.T) {
	r := newRig(t, 1, func(r *rig) { r.global.MCTLimit = 16 })
	flows := r.open(100)
	r.change(r.replaceFirst)
	r.wantState(VIPWaiting, "room in the MCT")
	for len(flows) > 0 {
		r.wantAlive(flows...)
		if pins := r.status().Pins; pins > 16 {
			t.Fatalf("%d pins", pins)
		}
		r.close(flows[:10]...)
		flows = flows[10:]
		r.run(2 * linger)
	}
	r.want("s1", r.web().DIPs[0].State, DIPDrained)
	r.wantEmpty()
}

func TestARefusedPinStopsItsBin(t *testing.T) {
	r := newRig(t, 1, bins1)
	flows := r.open(10)
	r.refuse = func(u pipeline.Update) error {
		if e, ok := u.Entry.(pipeline.Pin); ok && u.Op == pipeline.Insert && e.Sig.AddrPort() == flows[3].client {
			return errors.New("no")
		}
		return nil
	}
	r.change(r.replaceFirst)
	r.wantState(VIPError, "the target refused a write: no")
	r.want("shares", r.shares(), []int{1, 0})

	r.refuse = nil
	r.run(2 * time.Second)
	r.wantState(VIPActive, "")
	r.wantAlive(flows...)
}

func TestPinsKeepTheirFirstServerAndGoWhenItReturns(t *testing.T) {
	r := newRig(t, 1, bins1)
	first := r.open(5)
	r.change(r.replaceFirst)
	second := r.open(3)
	r.change(func() { r.addServer(); r.pool.DIPs[1].Weight = 0 })
	r.want("pins", r.status().Pins, 8)
	r.change(func() { r.pool.DIPs[0].AdminStatus, r.pool.DIPs[2].Weight = config.AdminUp, 0 })
	r.want("pins", r.status().Pins, 3)
	r.wantAlive(append(first, second...)...)
}

func TestASYNOnAPin(t *testing.T) {
	r := newRig(t, 1, bins1)
	flows := r.open(2)
	r.change(r.replaceFirst)
	r.close(flows[0])
	r.want("the server of a reused port", r.openFrom(flows[0].client).server.String(), "10.0.2.2:80")
	r.want("the server of a repeated SYN", r.openFrom(flows[1].client).server, flows[1].server)
	r.want("pins", r.status().Pins, 1)
}

func TestBinSelection(t *testing.T) {
	for selection, wantPins := range map[config.Selection]int{config.SelectFewest: 2, config.SelectLifetime: 3, config.SelectAuto: 3} {
		r := newRig(t, 1, func(r *rig) { r.vip.Bins, r.vip.BinSelection = 2, selection })
		inBin := func(bin pipeline.BinID, n int) {
			for n > 0 {
				if c := r.newClient(); pipeline.Sign(0, c).Bin(0, 2) == bin {
					r.openFrom(c)
					n--
				}
			}
		}
		// The mean lifetime is 40 s. One bin has three old connections, the other two new ones.
		measured := r.open(10)
		r.run(5 * time.Second)
		inBin(0, 3)
		r.run(35 * time.Second)
		r.close(measured...)
		inBin(1, 2)
		r.run(2 * linger)
		r.want("long-lived", r.web().LongLived, true)
		r.change(r.addServer)
		r.want("pins with "+string(selection), r.status().Pins, wantPins)
	}
}

func TestConsistentTablesForgetTheirHistory(t *testing.T) {
	consistent := func(r *rig) { r.vip.BinSelection = config.SelectConsistent }
	direct, winding := newRig(t, 4, consistent), newRig(t, 1, consistent)
	winding.open(50)
	for range 3 {
		winding.change(winding.addServer)
	}
	owners := func(r *rig) (names []string) {
		for _, b := range r.b.Bins(r.now, "web") {
			names = append(names, b.DIP)
		}
		return names
	}
	winding.want("owners", owners(winding), owners(direct))
}

func TestCheapest(t *testing.T) {
	r := newRig(t, 3)
	for _, f := range r.open(90) {
		if f.server.Addr() == r.pool.DIPs[1].Address {
			r.close(f)
		}
	}
	r.run(2 * linger)
	names, err := r.b.Cheapest(r.now, "web", 1)
	r.must(err)
	r.want("cheapest", names, []string{"s2"})
	if _, err := r.b.Cheapest(r.now, "web", 3); err == nil {
		t.Fatal("all three servers may be drained")
	}
}
