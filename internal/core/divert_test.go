package core

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/mover"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

// drainUntracked opens connections, loses the state and replaces their server.
func (r *rig) drainUntracked(connections int) []flow {
	flows := r.open(connections)
	r.run(time.Second)
	r.loseState()
	r.change(r.replaceFirst)
	return flows
}

func TestAnUntrackedBinIsDivertedAndThenMoved(t *testing.T) {
	r := newRig(t, 1, defaultTimeouts)
	silent := r.drainUntracked(1000)
	r.wantState(VIPActive, "20 bins are diverted until relearned, in about 15m")
	r.want("shares", r.shares(), []int{0, 20})
	r.want("time left", r.web().DIPs[0].DrainLeft.Round(10*time.Second), r.vip.IdleTimeout)
	fresh := r.open(50)
	r.wantOn(2, fresh...)
	r.want("diverted SYNs", r.status().Totals.DivertedSYNs, uint64(50))

	r.run(r.vip.IdleTimeout - 10*time.Second)
	r.wantAlive(append(silent, fresh...)...)
	r.run(10 * time.Second)
	r.wantState(VIPActive, "")
	r.want("pins, without the diverted ones", r.status().Pins, 1000)
	r.wantAlive(append(silent, fresh...)...)
	r.close(silent...)
	r.run(r.global.CloseLinger + 2*time.Second)
	r.wantDrain(DIPDrained, "")
}

func TestWhereNothingIsDivertedAnUntrackedBinWaits(t *testing.T) {
	r := newRig(t, 1, firstRelease)
	flows := r.drainUntracked(20)
	r.want("unavailable", r.status().Unavailable, []string{"divert", "lease"})
	r.wantState(VIPWaiting, "20 incomplete bins wait until relearned, in about 22s; the target's program is too old")
	r.wantOn(1, r.open(5)...)
	r.keepBusy(relearnWait, idle/2, flows...)
	r.wantOn(2, r.open(5)...)
}

func TestRelearnTimeoutRisksOnlySilentConnections(t *testing.T) {
	r := newRig(t, 1, defaultTimeouts, func(r *rig) { r.vip.RelearnTimeout = 10 * time.Second })
	flows := r.drainUntracked(20)
	r.keepBusy(18*time.Second, 9*time.Second, flows[:15]...)
	r.wantState(VIPActive, "")
	r.want("broken", r.broken(flows...), 5)
}

func TestAKnownConnectionsRepeatedSYNIsNotDiverted(t *testing.T) {
	r := newRig(t, 1, bins1)
	flows := r.open(2)
	r.withhold = isKind(pipeline.SYN, pipeline.SYNACK)
	r.open(1)
	r.withhold = func(e pipeline.Event) bool { return e.Sig.AddrPort().Port() == 1027 }
	r.change(r.replaceFirst)
	r.close(flows[1])
	r.run(time.Second)
	r.wantOn(1, r.openFrom(flows[0].client))
	r.wantOn(2, r.openFrom(flows[1].client))
}

func TestARefusedDivertPinReleasesNothing(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.drainUntracked(1)
	refusals := 0
	r.refuse = func(u pipeline.Update) error {
		if pin, ok := u.Entry.(pipeline.Pin); ok && pin.DIP == 2 && refusals < 2 {
			refusals++
			return errors.New("no")
		}
		return nil
	}
	client := r.newClient()
	r.send(client, model.SYN)
	r.run(time.Second)
	r.want("refusals", refusals, 2)
	r.wantOn(2, flow{client, r.released[client]})
}

func TestDivertingLeavesRoomForTheMove(t *testing.T) {
	r := newRig(t, 1, bins1, func(r *rig) { r.global.MCTLimit = 40 })
	flows := r.drainUntracked(5)
	fresh := r.open(35)
	r.wantOn(2, fresh[:30]...)
	r.wantOn(1, fresh[30:]...)
	r.run(time.Second)
	r.wantState(VIPWaiting, "the MCT has too little room to divert their new connections, with 10 of 40 entries free")
	r.keepBusy(relearnWait, idle/2, append(flows, fresh...)...)
	r.wantState(VIPActive, "")
	r.want("pins", r.status().Pins, 10)
}

func TestDivertingHasABudgetOfSYNs(t *testing.T) {
	r := newRig(t, 1)
	r.drainUntracked(1)
	for i := range 3 * mover.MaxDivertRate / 2 {
		r.send(netip.AddrPortFrom(netip.MustParseAddr("198.18.0.1"), uint16(i)), model.SYN)
		for i%1000 == 0 && r.step() {
		}
	}
	r.run(200 * time.Millisecond)
	r.wantState(VIPWaiting, "faster than they can be diverted")
	r.want("dropped SYNs", r.status().Totals.DroppedSYNs, uint64(0))
	r.run(3 * time.Second)
	r.want("shares after the flood", r.shares(), []int{0, 20})
}

func TestADivertThatStallsIsGivenUp(t *testing.T) {
	for name, stall := range map[string]func(*rig){
		"the agent is behind": func(r *rig) {
			r.b.Behind(r.now, true)
			r.withhold = isKind(pipeline.SYN)
			r.open(1)
		},
		"the target refuses pins": func(r *rig) {
			r.refuse = func(u pipeline.Update) error {
				if _, ok := u.Entry.(pipeline.Pin); ok {
					return errors.New("no")
				}
				return nil
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, bins1)
			r.loseState()
			r.run(time.Second)
			stall(r)
			r.change(r.replaceFirst)
			client := r.newClient()
			r.send(client, model.SYN)
			r.run(time.Second)
			r.wantOn(1, flow{client, r.released[client]})
			r.want("bins that do not follow the pool", r.web().Update.BinsLeft, 1)
		})
	}
}

func TestAFullTableStillDiverts(t *testing.T) {
	r := newRig(t, 1, bins1, func(r *rig) { r.global.MaxConnections = 50 })
	r.open(50) // their clients vanish
	missed := r.open(10)
	r.replaceFirst()
	r.configure()
	r.keepBusy(3*time.Second, time.Second, missed...)
	r.wantDrain(DIPDraining, "the connection table is full")
	fresh := r.open(5)
	r.wantOn(2, fresh...)
	r.want("entries", r.status().Entries, 50)
	r.want("connections that were not tracked", r.status().Totals.Refused, uint64(10))

	// The missed connections find room once the dead entries have gone, and the time holds from then.
	r.keepBusy(idle+time.Second, time.Second, append(missed, fresh...)...)
	left := r.web().RelearnLeft
	r.keepBusy(left-5*time.Second, time.Second, append(missed, fresh...)...)
	r.want("incomplete bins, 5 s early", r.web().IncompleteBins, 1)
	r.keepBusy(10*time.Second, time.Second, append(missed, fresh...)...)
	r.wantState(VIPActive, "")
	r.want("entries", r.status().Entries, 15)
}

func TestCountersWhoseEntriesAreLostStandForNothing(t *testing.T) {
	r := newRig(t, 1, bins1, firstRelease, func(r *rig) { r.global.MaxConnections = 5 })
	flows := r.open(5)
	r.keepBusy(2*time.Minute, time.Second, flows...)
	for r.b.pins.Tests() == 0 {
		r.run(50 * time.Millisecond)
	}
	r.run(50 * time.Millisecond)
	r.global.MaxConnections = 1
	r.configure()
	r.run(50 * time.Millisecond)
	r.must(r.table.Close())
	r.table = sct.NewMemory()
	r.start()
	r.want("entries beyond the limit", len(r.b.spilled), 0)
	r.replaceFirst()
	r.configure()
	r.keepBusy(3*idle, time.Second, flows...)
}

func TestStopLeavesNoBinHeld(t *testing.T) {
	for name, begin := range map[string]func(*rig){
		"diverting": func(r *rig) { r.drainUntracked(10) },
		"in a long update": func(r *rig) {
			r.open(3000)
			r.replaceFirst()
			for r.configure(); r.b.plan.Held() == 0; {
				r.step()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1, func(r *rig) { r.vip.Bins = 1000 })
			begin(r)
			r.b.Stop()
			r.want("stopped at once", r.b.Stopped(), false)
			for !r.b.Stopped() {
				r.want("a job", r.step(), true)
			}
			r.run(time.Second)
			s, err := r.plane.Snapshot()
			r.must(err)
			for _, bin := range s.Bins {
				r.want(fmt.Sprint("the hold of bin ", bin.ID), bin.Hold, false)
			}
		})
	}
}

func TestNoSYNWaitsForAnAbsentAgent(t *testing.T) {
	for off, broken := range map[Safeguard]int{0: 0, Refencing: 1} {
		r := newRig(t, 1, bins1, without(off))
		r.drainUntracked(1)
		client := r.newClient()
		r.send(client, model.SYN)

		r.now += pipeline.LeaseTime + time.Millisecond
		r.withhold = func(pipeline.Event) bool { return true }
		repeated := flow{client, r.send(client, model.SYN)}
		r.wantOn(1, repeated)
		r.b.Punt(r.now, r.plane.Punts()[0])
		r.run(time.Second)
		r.want("lapses", r.status().Totals.Lapses, uint64(1))
		r.want("broken", r.broken(repeated), broken)
		r.wantOn(2, r.open(1)...)
	}
}

func TestAPinThatWasReusedInALapseStays(t *testing.T) {
	for off, broken := range map[Safeguard]int{0: 0, Refencing: 1} {
		r := newRig(t, 1, bins1, without(off))
		old := r.open(1)[0]
		r.change(r.replaceFirst)
		r.close(old)
		r.step()

		r.now += pipeline.LeaseTime + time.Millisecond
		r.withhold = func(pipeline.Event) bool { return true }
		reused := r.openFrom(old.client)
		r.wantOn(1, reused)
		r.run(idle - time.Second)
		r.want("broken", r.broken(reused), broken)
	}
}

func TestUnderDirectReturnAReusedPortLeavesTheDrainingServer(t *testing.T) {
	r := newRig(t, 1, bins1, viaNextHop, directReturn)
	f := r.open(1)[0]
	r.change(r.replaceFirst)
	for range 50 {
		r.close(f)
		r.run(r.vip.HalfCloseTimeout / 2)
		r.wantOn(2, r.openFrom(f.client))
	}
	r.wantDrain(DIPDrained, "")
}

func TestADrainSaysWhatItWaitsFor(t *testing.T) {
	r := newRig(t, 1, defaultTimeouts)
	flows := r.open(3)
	r.change(r.replaceFirst)
	r.wantDrain(DIPDraining, "3 open connections left, given up in 15m if silent")
	r.close(flows[1:]...)
	r.run(2 * time.Minute)
	r.wantDrain(DIPDraining, "1 idle connection left, given up in 13m")
	r.change(func() { r.pool.DrainTimeout = 5 * time.Minute })
	r.wantDrain(DIPDraining, "drain_timeout ends the drain in 3m")
	r.close(flows[0])
	r.run(2 * time.Second)
	r.wantDrain(DIPDraining, "1 closed connection lingers for 5s more")
	r.run(r.web().DIPs[0].DrainLeft + time.Second/10)
	r.wantDrain(DIPDrained, "")

	r.open(100)
	r.change(func() { r.addServer(); r.pool.DIPs[1].AdminStatus, r.global.MCTLimit = config.AdminDrain, 1 })
	r.want("s2", r.web().DIPs[1].Reason, "100 open connections left, given up in 15m if silent; its bins wait for room in the MCT; drain_timeout ends the drain in 5m")
}
