package listener

import (
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// bench is a listener whose bins each send so many reports a second.
type bench struct {
	Listener
	now    time.Duration
	rate   int
	others uint64 // events
}

func (b *bench) want(from, to pipeline.BinID, urgent bool) {
	for bin := from; bin < to; bin++ {
		b.Want(bin, urgent)
	}
}

func (b *bench) run(d time.Duration) {
	for end := b.now + d; b.now < end; {
		b.now += interval
		b.reports += uint64(b.on * b.rate / int(time.Second/interval))
		b.Step(b.now, false, b.reports+b.others, func(bin pipeline.BinID) { b.Started(b.now, bin) })
	}
}

func TestQuietBinsAllStartWithinSeconds(t *testing.T) {
	b := &bench{}
	b.want(0, 100_000, false)
	if b.run(4 * time.Second); b.Waiting() != 0 {
		t.Fatalf("%d bins wait", b.Waiting())
	}
}

func TestBusyBinsStayWithinTheBudgetAndLeaveRoomForUrgentOnes(t *testing.T) {
	b := &bench{rate: 500}
	b.want(0, 10_000, false)
	b.run(time.Minute)
	since := b.Since(0)
	b.want(9000, 9100, true)
	b.run(time.Second)
	if !b.On(9099) || b.On(8999) || b.on*b.rate > maxReports || b.Since(0) != since || b.Turns(8999) < 20 {
		t.Fatalf("%d bins are on, the last urgent one %v, and the first since %v", b.on, b.On(9099), b.Since(0))
	}
}

func TestLostReportsHalveTheBinsBackgroundFirst(t *testing.T) {
	b := &bench{rate: 100}
	b.want(0, 10, false)
	b.run(time.Second)
	b.want(10, 20, true)
	b.run(time.Second)
	b.Lost(b.now, 19)
	lostAt := b.now
	if b.run(interval); b.on != 10 || b.On(0) || b.Since(19) <= lostAt || b.Since(10) > lostAt {
		t.Fatalf("%d bins are on, and the one that lost a report counts from %v", b.on, b.Since(19))
	}
	if b.run(minCalm + interval); b.on != 18 { // background bins leave room for urgent ones
		t.Fatalf("%d bins are on again", b.on)
	}
	b.Lost(b.now, 19)
	if b.run(minCalm + 2*interval); b.on != 9 {
		t.Fatalf("%d bins are on, too soon after a second loss", b.on)
	}
}

func TestALossThatListeningDidNotCauseStopsNoBin(t *testing.T) {
	for rate, others := range map[int]uint64{0: 0, 100: 1e6} {
		b := &bench{rate: rate}
		b.want(0, 20, true)
		b.run(time.Second)
		b.others = others
		b.Lost(b.now, 0)
		if b.run(interval); b.on != 20 {
			t.Fatalf("%d bins are on", b.on)
		}
	}
}

func TestUrgentTestsHaveRoomOfTheirOwn(t *testing.T) {
	got := [4]bool{MayTest(false, 12, 12, 64), MayTest(true, 12, 12, 64), MayTest(true, 16, 16, 64), MayTest(true, 0, 64, 64)}
	if got != [4]bool{false, true, false, false} {
		t.Fatal(got)
	}
}
