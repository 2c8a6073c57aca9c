package core

import (
	"errors"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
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
		r.wantAlive(flows...)
		r.run(maxBehind)
		r.want("lost events, after too long", r.status().Totals.LostEvents, uint64(2))
	}
}

func TestALostSYNIsSettledByItsSYNACK(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = isKind(pipeline.SYN)
	flows := r.open(3)
	r.change(r.replaceFirst)
	r.wantState(VIPActive, "")
	r.want("lost events", r.status().Totals.LostEvents, uint64(3))
	r.wantAlive(flows...)
}

func TestACutConnectionsSYNACKSettlesNoLostSYN(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = isKind(pipeline.SYNACK)
	r.open(1)
	r.change(func() { r.pool.DIPs[0].AdminStatus = config.AdminDown; r.addServer() })
	answer := r.withheld[0]
	answer.DIP = 0 // as without NAT, where a reply does not name its server

	r.withhold = isKind(pipeline.SYN)
	r.send(r.newClient(), model.SYN)
	r.step()
	r.b.Learn(r.now, []pipeline.Event{answer})
	r.change(r.addServer)
	r.change(func() { r.pool.DIPs[1].AdminStatus = config.AdminDrain })
	r.wantState(VIPWaiting, "relearned")
}

func TestALostHandshakeIsRelearned(t *testing.T) {
	for off, broken := range map[Safeguard]int{0: 0, Relearning: 1} {
		r := newRig(t, 1, bins1, without(off))
		r.withhold = isKind(pipeline.SYN, pipeline.SYNACK)
		flows := r.open(1)
		r.change(r.replaceFirst)
		if r.run(idle - 2*time.Second); off == 0 {
			r.wantState(VIPWaiting, "1 incomplete bins (0)")
		}
		r.want("broken", r.broken(flows...), broken)
		r.run(idle - time.Second)
		r.wantState(VIPActive, "")
		r.want("broken", r.broken(flows...), broken)
		r.want("relearning", r.b.Bins(r.now, "web")[0].Relearning, false)
	}
}

func TestARelearningBinSettlesAGapByTheACK(t *testing.T) {
	r := newRig(t, 1, bins1, directReturn)
	r.withhold = isKind(pipeline.SYN)
	flows := r.open(1)
	r.change(r.replaceFirst)
	for end := r.now + relearnWait; r.now < end; r.keepBusy(time.Second, time.Second, flows...) {
		flows = append(flows, r.open(1)...)
	}
	r.want("shares", r.shares(), []int{0, 1})
}

func TestLostReportsProlongRelearning(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.withhold = isKind(pipeline.SYN, pipeline.SYNACK, pipeline.Data)
	flows := r.open(1)
	r.change(r.replaceFirst)
	r.keepBusy(3*idle, idle/2, flows...)
	r.wantState(VIPWaiting, "relearned")
	r.withhold = nil
	r.keepBusy(2*idle, idle/2, flows...)
	r.wantState(VIPActive, "")
}

func TestAFloodOfGapsIsRelearnedAndNotListed(t *testing.T) {
	r := newRig(t, 1, func(r *rig) { r.vip.Bins = 200 })
	r.withhold = func(e pipeline.Event) bool { return e.Sig.AddrPort().Port()%2 == 0 }
	flows := r.open(8 * maxGaps)
	r.step()
	r.withhold = nil
	if listed := r.b.reminders.len(); listed > maxGaps {
		t.Fatalf("%d gaps were listed", listed)
	}
	r.change(r.replaceFirst)
	r.wantState(VIPWaiting, "relearned")
	r.keepBusy(2*idle, idle/2, flows...)
	r.wantState(VIPActive, "")
}

func TestASecondFloodOfGapsStartsTheWaitAgain(t *testing.T) {
	r := newRig(t, 1, bins1)
	flood := func() []flow {
		r.withhold = isKind(pipeline.SYN) // any other loss would also start it
		missed := r.open(1)
		r.step()
		r.withhold, r.b.gaps = nil, maxGaps
		r.open(1)
		r.step()
		return missed
	}
	first := flood()
	r.change(r.replaceFirst)
	r.keepBusy(idle*3/4, idle/4, first...)
	second := flood()
	r.keepBusy(idle*3/4, idle/4, first...)
	r.wantState(VIPWaiting, "relearned")
	r.keepBusy(idle, idle/4, append(first, second...)...)
	r.wantState(VIPActive, "")
}

func TestABinThatCannotStartRelearningSoonTriesAgain(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.run(time.Second)
	v := r.b.placed[0]
	r.b.watch(v.base)
	r.b.blind(v, v.base)
	r.b.starts, r.b.patrolAt = 0, r.b.now+time.Second
	r.run(idle + relearnMargin + 3*time.Second)
	r.want("incomplete bins", r.web().IncompleteBins, 0)
}

func TestAFullTableEvictsNothing(t *testing.T) {
	r := newRig(t, 1, bins1, func(r *rig) { r.global.MaxConnections = 5 })
	known, unknown := r.open(5), r.open(2)
	r.change(r.replaceFirst)
	r.want("entries", r.status().Entries, 5)
	r.want("a known connection", r.stateOf(known[0].client), Active)
	r.keepBusy(2*idle, idle/4, append(unknown, known...)...)
	r.wantState(VIPWaiting, "relearned")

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
		if _, meter := u.Entry.(pipeline.SYNLimit); !meter {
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

	r.must(r.table.Close())
	r.table, r.saved = sct.NewMemory(), nil
	r.start()
	r.change(r.addServer)
	r.wantState(VIPWaiting, "relearned")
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

	r.must(r.table.Close())
	r.table, r.saved = sct.NewMemory(), nil
	r.pool.DIPs[0].AdminStatus = config.AdminDrain
	r.start()
	r.b.Learn(r.now, r.withheld[:2])
	r.run(time.Second)
	r.wantAlive(reused)
}

func TestABinThatGetsAServerBeforeItIsCountedIsRelearned(t *testing.T) {
	r := newRig(t, 1, bins1)
	r.change(func() { r.pool.DIPs[0].AdminStatus = config.AdminDown })
	r.must(r.table.Close())
	r.table = sct.NewMemory()
	r.pool.DIPs[0].AdminStatus = config.AdminUp
	r.start()
	n := r.b.note(r.b.placed[0].base)
	r.b.asks, n.flags = queue[pipeline.BinID]{}, n.flags&^binAsked // as if other bins came first
	r.run(time.Second)
	r.b.ask(r.b.placed[0].base)
	r.run(time.Second)
	r.want("incomplete bins", r.web().IncompleteBins, 1)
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
