package mover

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// oneBin is one bin, and the jobs that a mover makes for it.
type oneBin struct {
	*Mover
	now                       time.Duration
	unpinned, pinning         int
	held, late, untracked, no bool // no: the target refuses the next pins
	writing                   *Intent
	job                       []string
}

func newBin(connections int) *oneBin {
	b := &oneBin{unpinned: connections, now: time.Hour}
	b.Mover = New(b, false)
	return b
}

func (b *oneBin) MayMove(pipeline.BinID, pipeline.DIPID) bool { return !b.untracked }
func (b *oneBin) Unpinned(pipeline.BinID) int                 { return b.unpinned }
func (b *oneBin) Held(pipeline.BinID) bool                    { return b.held }
func (b *oneBin) SYNsIn() bool                                { return !b.late }
func (b *oneBin) Abandoned(bin pipeline.BinID)                { b.Write(bin) }
func (b *oneBin) Fence(pipeline.BinID) Fence                  { b.job = append(b.job, "fence"); return b }

func (b *oneBin) Copy(_ pipeline.BinID, _ sct.Cursor, limit int) Copied {
	b.pinning = min(limit, b.unpinned)
	b.job = append(b.job, fmt.Sprint("pin ", b.pinning))
	return Copied{Written: b.pinning, Done: b.pinning == b.unpinned}
}

func (b *oneBin) Write(bin pipeline.BinID) {
	switch i := b.Intent(bin); {
	case i.Rewrite:
		b.job, b.writing = append(b.job, "rewrite"), &i
	case i.Hold != b.held:
		b.job, b.writing = append(b.job, map[bool]string{true: "hold", false: "lift"}[i.Hold]), &i
	}
}

// wantJobs runs a job for each description.
func (b *oneBin) wantJobs(t *testing.T, jobs ...string) {
	t.Helper()
	for _, want := range jobs {
		b.job, b.pinning, b.writing = nil, 0, nil
		b.Review(b.now, false)
		b.Advance(b.now, Pace{Writes: 100, SmallRound: 10, CopyTime: time.Second})
		b.OpenDiverts(100)
		if got := strings.Join(b.job, ", "); got != want {
			t.Fatalf("the job is %q, want %q", got, want)
		}
		if b.no && b.pinning > 0 {
			b.Refused(0)
		} else {
			b.unpinned -= b.pinning
		}
		if i := b.writing; i != nil {
			if b.held = i.Hold; i.Rewrite {
				b.Moved(0)
			}
		}
	}
}

func TestAMoveRewritesOnlyBehindItsFenceAndPins(t *testing.T) {
	b := newBin(150)
	b.Start(b.now, 0, 2)
	b.wantJobs(t, "pin 100", "pin 50")
	b.unpinned += 20
	b.wantJobs(t, "pin 20")
	b.unpinned, b.late = 3, true
	b.wantJobs(t, "pin 3, hold, fence", "", "")
	b.unpinned, b.late = 1, false
	b.wantJobs(t, "pin 1")
	b.unpinned++ // a stray FIN's entry must not keep the hold on
	b.wantJobs(t, "rewrite", "")
}

func TestAMoveThatCannotFinishLiftsItsHold(t *testing.T) {
	for name, fault := range map[string]func(*testing.T, *oneBin){
		"a lost SYN":    func(_ *testing.T, b *oneBin) { b.untracked = true },
		"a late fence":  func(_ *testing.T, b *oneBin) { b.late, b.now = true, b.now+holdLimit+1 },
		"a refused pin": func(t *testing.T, b *oneBin) { b.unpinned, b.no = 1, true; b.wantJobs(t, "pin 1") },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBin(0)
			b.Start(b.now, 0, 2)
			b.wantJobs(t, "hold, fence")
			fault(t, b)
			b.wantJobs(t, "lift", "")
		})
	}
}

func TestSYNsAreDivertedOnlyBehindAFenceAndUnderALastingHold(t *testing.T) {
	b := newBin(0)
	wantPinning := func(want bool) {
		t.Helper()
		if b.MayPinSYNs(0) != want {
			t.Fatalf("that SYNs may be pinned is %v", !want)
		}
	}
	b.late = true
	b.Divert(0, 100, 100)
	b.wantJobs(t, "hold, fence", "")
	wantPinning(false)
	b.late = false
	b.wantJobs(t, "")
	wantPinning(true)

	b.Refence()
	b.wantJobs(t, "fence")
	wantPinning(false)
	b.wantJobs(t, "")
	b.Start(b.now, 0, 2)
	wantPinning(true)
	b.wantJobs(t, "fence")
	wantPinning(false)
	b.wantJobs(t, "rewrite")
	if b.Has(0) {
		t.Fatal("the bin is still diverted")
	}
}

func TestADivertLeavesRoomForItsBinsConnections(t *testing.T) {
	if got := newBin(70).Divert(0, 100, 100); got != PinBudget {
		t.Errorf("with 70 connections to pin of 100, the shortage is %d", got)
	}
	b := newBin(50)
	if b.Divert(0, 100, 100) != NoShortage || !b.SpendOnSYN(0, 76, 100) || b.SpendOnSYN(0, 75, 100) || !b.OverBudget() {
		t.Error("with 50, the 25 pins that fit are not the budget")
	}
}
