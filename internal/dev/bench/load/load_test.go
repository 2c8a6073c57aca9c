package load

import (
	"math"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
)

func TestScheduleKeepsItsConnectionsOpen(t *testing.T) {
	for _, want := range []int{MinConnections, 100_003} {
		s, err := NewSchedule(want)
		if err != nil {
			t.Fatal(err)
		}
		born := map[uint64]uint64{}
		var openBuf, closeBuf [RoundSize]uint64
		var lives, sum, squares float64
		for s.round < s.rampRounds()+500 {
			opens, closes := s.next(&openBuf, &closeBuf)
			for _, n := range opens {
				if born[n] = s.round; number(client(n)) != n {
					t.Fatalf("connection %d cannot be told from its client", n)
				}
			}
			for _, n := range closes {
				if born[n] == 0 {
					t.Fatalf("connection %d closes, but is not open", n)
				}
				log := math.Log(float64(s.round - born[n]))
				lives, sum, squares = lives+1, sum+log, squares+log*log
				delete(born, n)
			}
			if s.steady() && len(born) != want {
				t.Fatalf("%d connections are open, want %d", len(born), want)
			}
		}
		if sigma := math.Sqrt(squares/lives - sum*sum/lives/lives); want > MinConnections && math.Abs(sigma-1) > 0.02 {
			t.Errorf("the lifetimes have σ = %.3f, want 1", sigma)
		}
	}
}

// oneBin returns a switch whose only bin has all its connections open.
func oneBin(t *testing.T, queue int) *Switch {
	t.Helper()
	schedule, err := NewSchedule(MinConnections)
	if err != nil {
		t.Fatal(err)
	}
	s := NewSwitch(model.New(model.Options{}), schedule, queue)
	s.vips = []pipeline.VIP{{ID: 1, BinCount: 1}}
	write(t, s, pipeline.Insert, pipeline.Bin{DIP: 1})
	s.Play(s.RampLeft(), false)
	return s
}

func write(t *testing.T, s *Switch, op pipeline.Op, e pipeline.Entry) {
	t.Helper()
	if errs := s.Write([]pipeline.Update{{Op: op, Entry: e}}); errs != nil {
		t.Fatal(errs)
	}
}

func TestSwitchCountsWhatAMoveBreaks(t *testing.T) {
	for _, pinned := range []int{0, MinConnections - 1, MinConnections} {
		s := oneBin(t, 1<<17)
		events := make([]pipeline.Event, 2*MinConnections)
		left := pinned
		for _, e := range events[:s.Events(events)] {
			if e.Kind == pipeline.SYN && left > 0 {
				write(t, s, pipeline.Insert, pipeline.Pin{Sig: e.Sig, DIP: 1})
				left--
			}
		}
		write(t, s, pipeline.Modify, pipeline.Bin{DIP: 1, Hold: true})
		s.Play(2, false)
		write(t, s, pipeline.Modify, pipeline.Bin{DIP: 2})
		for _, p := range s.Punts() {
			if err := s.Release(p); err != nil {
				t.Fatal(err)
			}
		}
		early := int(s.Stats().Closed) // these ended before the move, or began after it
		s.Play(100, false)
		stats := s.Stats()
		most := MinConnections - pinned
		if broken := int(stats.Broken); broken > most || broken < most-early || stats.Opened-stats.Closed != MinConnections {
			t.Errorf("with %d pins: %+v", pinned, stats)
		}
		if held := len(s.TakeSamples().SYNHolds); held != 2*RoundSize {
			t.Errorf("%d SYNs were held, want %d", held, 2*RoundSize)
		}
	}
}

func TestSwitchDivertsAReleasedSYNByItsPin(t *testing.T) {
	s := oneBin(t, 1<<17)
	write(t, s, pipeline.Modify, pipeline.Bin{DIP: 1, Hold: true})
	s.Play(1, false)
	for _, p := range s.Punts() {
		write(t, s, pipeline.Insert, pipeline.Pin{Sig: p.Sig, DIP: 2})
		if err := s.Release(p); err != nil {
			t.Fatal(err)
		}
	}
	write(t, s, pipeline.Modify, pipeline.Bin{DIP: 1})
	s.Play(100, false)
	if stats := s.Stats(); stats.Held != 0 || stats.Broken != 0 {
		t.Errorf("got %+v", stats)
	}
}

func TestFullQueueDropsSYNsLastAndNumbersThem(t *testing.T) {
	s := oneBin(t, MinQueue)
	if s.Play(1, true) != 0 || s.Stats().Dropped != 0 {
		t.Fatal("a lossless round was played on a full queue")
	}
	s.Play(1, false)
	if stats := s.Stats(); stats.Dropped != 3*RoundSize || stats.Queued != 2*MinConnections+RoundSize {
		t.Errorf("only the SYNs should have found room: %+v", stats)
	}
	s.Play(3, false)
	counts, err := s.BinCounts([]pipeline.BinID{0})
	if err != nil || s.Stats().Queued != MinQueue || counts[0].SYNs != MinConnections+4*RoundSize {
		t.Errorf("got %+v, %v, %v", s.Stats(), counts, err)
	}
}
