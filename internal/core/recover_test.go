package core

import (
	"errors"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

func TestEventsThatQueueAreNotTakenForLost(t *testing.T) {
	for behind, lost := range map[bool]uint64{true: 0, false: 2} {
		r := newRig(t, 1, bins1)
		r.withhold = func(pipeline.Event) bool { return true }
		flows := r.open(1)
		r.b.Behind(r.now, behind)
		r.change(r.replaceFirst)
		r.want("lost events", r.status().Totals.LostEvents, lost)
		r.run(10 * time.Second)
		r.want("lost events, after too long", r.status().Totals.LostEvents, uint64(2))
		r.wantAlive(flows...)
	}
}

func TestAStrangersSYNACKSettlesNoLostSYN(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = isKind(pipeline.SYN, pipeline.SYNACK)
	lost := r.open(1)[0]
	r.step()
	r.withhold = nil
	r.open(1)
	r.reply(flow{r.newClient(), lost.server}, model.SYN) // somebody connects straight to the server's port
	r.run(2 * time.Second)
	r.change(r.replaceFirst)
	r.wantAlive(lost)
}

func TestStraySegmentsCostNoSYNsEvent(t *testing.T) {
	r := newRig(t, 1, defaultTimeouts, func(r *rig) { r.target.EventQueue = 1000 })
	for range 2000 {
		r.send(r.newClient(), model.RST)
	}
	flows := r.open(200)
	r.change(r.replaceFirst)
	r.want("incomplete bins", r.web().IncompleteBins, 0)
	r.want("pins", r.status().Pins, 200)
	r.run(10 * time.Second)
	r.wantAlive(flows...)
	r.close(flows...)
	r.run(r.global.CloseLinger + 2*time.Second)
	r.wantDrain(DIPDrained, "")
}

func TestRelearningKeepsWithinWhatTheQueueTakes(t *testing.T) {
	// 2,000 connections send together. The queue takes 512 reports at a time, and a bin has 100.
	r := newRig(t, 2, func(r *rig) { r.global.MCTLimit, r.target.EventQueue = 2000, 1024 })
	var flows []flow
	for range 20 {
		flows = append(flows, r.open(100)...)
		r.run(25 * time.Millisecond)
	}
	r.keepBusy(150*time.Second, time.Second, flows...)
	r.want("events lost with no fault", r.status().Totals.LostEvents, uint64(0))

	r.withhold = isKind(pipeline.SYN, pipeline.SYNACK)
	r.open(100)
	r.step()
	r.withhold = nil
	r.open(100)
	r.keepBusy(2*time.Second, time.Second, flows...)
	r.want("incomplete bins", r.web().IncompleteBins, 20)
	r.keepBusy(15*idle, time.Second, flows...)
	r.want("incomplete bins, later", r.web().IncompleteBins, 0)
}

func TestALostHandshakeIsRelearned(t *testing.T) {
	for off, broken := range map[Safeguard]int{0: 0, Relearning: 1} {
		r := newRig(t, 1, bins1, without(off))
		r.withhold = isKind(pipeline.SYN, pipeline.SYNACK)
		flows := r.open(1)
		r.change(r.replaceFirst)
		if r.run(idle - 2*time.Second); off == 0 {
			r.wantDrain(DIPDraining, "1 incomplete bin may carry more until relearned, in about 4s")
		}
		r.want("broken", r.broken(flows...), broken)
		r.run(idle - time.Second)
		r.wantState(VIPActive, "")
		r.want("broken", r.broken(flows...), broken)
		r.want("relearning", r.b.Bins(r.now, "web")[0].Relearning, false)
	}
}

func TestLostReportsProlongRelearning(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = isKind(pipeline.SYN, pipeline.SYNACK, pipeline.Data)
	flows := r.open(1)
	r.change(r.replaceFirst)
	r.keepBusy(3*idle, idle/2, flows...)
	r.wantState(VIPActive, "diverted until relearned")
	r.withhold = nil
	r.keepBusy(2*idle, idle/2, flows...)
	r.want("incomplete bins", r.web().IncompleteBins, 0)
}

func TestAFloodOfGapsIsRelearned(t *testing.T) {
	r := newRig(t, 1, func(r *rig) { r.vip.Bins = 200 })
	r.withhold = func(e pipeline.Event) bool { return e.Sig.AddrPort().Port()%2 == 0 }
	flows := r.open(20000)
	r.step()
	r.withhold = nil
	r.change(r.replaceFirst)
	r.wantState(VIPActive, "diverted until relearned")
	r.keepBusy(2*idle, idle/2, flows...)
	r.want("incomplete bins", r.web().IncompleteBins, 0)
}

func TestASecondLostSYNStartsTheWaitAgain(t *testing.T) {
	r := newRig(t, 1, bins1)
	lose := func() []flow {
		r.withhold = isKind(pipeline.SYN) // any other loss would also start it
		missed := r.open(1)
		r.step()
		r.withhold = nil
		r.open(1)
		r.step()
		return missed
	}
	first := lose()
	r.change(r.replaceFirst)
	r.keepBusy(idle*3/4, idle/4, first...)
	second := lose()
	r.keepBusy(idle*3/4, idle/4, first...)
	r.wantState(VIPActive, "diverted until relearned")
	r.keepBusy(idle, idle/4, append(first, second...)...)
	r.wantState(VIPActive, "")
}

func TestAFullTableEvictsNothing(t *testing.T) {
	r := newRig(t, 1, bins1, func(r *rig) { r.global.MaxConnections = 5 })
	known, unknown := r.open(5), r.open(2)
	r.change(r.replaceFirst)
	r.want("entries", r.status().Entries, 5)
	r.want("a known connection", r.stateOf(known[0].client), Active)
	r.keepBusy(2*idle, idle/4, append(unknown, known...)...)
	r.wantState(VIPActive, "diverted until relearned")

	r.close(known...)
	r.keepBusy(2*idle, idle/4, unknown...)
	r.wantState(VIPActive, "")
}

func TestEventsGivenTwiceChangeNothing(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = func(pipeline.Event) bool { return true }
	flows := r.open(1)
	r.close(flows...)
	r.openFrom(flows[0].client)
	r.step()
	r.b.Learn(r.now, r.withheld)
	r.start()
	r.b.Learn(r.now, r.withheld[:4])
	r.want("state", r.stateOf(flows[0].client), Active)
}

func TestAKillInMidMoveMissesNothing(t *testing.T) {
	r := newRig(t, 1)
	flows := r.open(100)
	r.replaceFirst()
	r.configure()
	held := false
	r.afterJob = func(job *Job) { held = held || writesBin(job, holds) }
	for !held {
		r.step()
	}
	waiting := r.newClient()
	r.send(waiting, model.SYN)

	r.start()
	r.run(time.Second)
	r.wantState(VIPActive, "")
	r.want("the held SYN was released", r.released[waiting].IsValid(), true)
	r.want("incomplete bins", r.web().IncompleteBins, 0)
	r.wantAlive(flows...)
}

func TestARestartWritesNoTableEntry(t *testing.T) {
	r := newRig(t, 2)
	r.open(100)
	r.change(r.addServer)
	r.refuse = func(u pipeline.Update) error {
		switch u.Entry.(type) {
		case pipeline.SYNLimit, pipeline.Lease:
		default:
			t.Errorf("wrote %+v", u)
		}
		return nil
	}
	r.start()
	r.run(time.Second)
	r.wantState(VIPActive, "")
}

func TestAnEmptyTargetIsRestored(t *testing.T) {
	for name, resume := range map[string]func(*rig){"by the same agent": (*rig).connect, "by the next": (*rig).start} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2)
			flows := r.open(100)
			r.change(r.replaceFirst)
			was, err := r.plane.Snapshot()
			r.must(err)

			r.b.Disconnect()
			r.plane = r.newPlane()
			resume(r)
			r.run(time.Second)
			r.wantAlive(flows...)
			r.want("incomplete bins", r.web().IncompleteBins, r.vip.Bins)
			r.keepBusy(relearnWait, idle/2, flows...)
			is, err := r.plane.Snapshot()
			r.must(err)
			r.want("tables", is, was)
		})
	}
}

func TestALostStateDirectoryIsRelearned(t *testing.T) {
	r := newRig(t, 2)
	flows := r.open(100)
	r.change(r.replaceFirst)

	r.loseState()
	r.change(r.addServer)
	r.wantState(VIPActive, "diverted until relearned")
	r.keepBusy(relearnWait, idle-2*time.Second, flows...)
	r.wantState(VIPActive, "")
	r.want("entries", r.status().Entries, len(flows))
}

func TestQueuedEventsOfACutConnectionPinNothing(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = func(pipeline.Event) bool { return true }
	cut := r.open(1)[0]
	r.refuse = func(u pipeline.Update) error {
		if u.Op == pipeline.Delete {
			return errors.New("the cut server is to outlast this agent")
		}
		return nil
	}
	r.change(func() { r.pool.DIPs[0].AdminStatus = config.AdminDown; r.addServer() })
	reused := r.openFrom(cut.client)

	r.pool.DIPs[0].AdminStatus = config.AdminDrain
	r.loseState()
	r.b.Learn(r.now, r.withheld[:2])
	r.run(time.Second)
	r.wantAlive(reused)
}

func TestWhatBelongsToNoVIPIsDeleted(t *testing.T) {
	r := newRig(t, 2)
	r.open(10)
	r.change(r.addServer)
	r.want("errors", r.plane.Write([]pipeline.Update{{Op: pipeline.Delete, Entry: pipeline.Collect(r.b.Installed()).VIPs[0]}}), []error(nil))
	r.saved, r.deleted = nil, true
	r.start()
	r.run(time.Second)
	r.wantNothingInstalled()
}
