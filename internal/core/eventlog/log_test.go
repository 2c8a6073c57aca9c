package eventlog

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// recorder is a log of one bin, and all that it has reported.
type recorder struct {
	*Log
	now     time.Duration
	next    pipeline.BinCount
	known   bool
	applied []pipeline.Event

	restarts, lostSYNs, lostOthers uint32
	missing                        bool
	verified                       time.Duration
}

func (r *recorder) Numbers(pipeline.BinID) (*pipeline.BinCount, bool) { return &r.next, r.known }
func (r *recorder) Restarted(pipeline.BinID)                          { r.known, r.restarts = true, r.restarts+1 }
func (r *recorder) Apply(e *pipeline.Event)                           { r.applied = append(r.applied, *e) }
func (r *recorder) Unnumbered(*pipeline.Event)                        {}
func (r *recorder) Missing(_ pipeline.BinID, missing bool)            { r.missing = missing }
func (r *recorder) LostSYNs(_ pipeline.BinID, n uint32, _ bool)       { r.lostSYNs += n }
func (r *recorder) LostOthers(_ pipeline.BinID, n uint32)             { r.lostOthers += n }
func (r *recorder) Verified(_ pipeline.BinID, t time.Duration)        { r.verified = t }

func newRecorder(counts ...pipeline.BinCount) *recorder {
	r := &recorder{now: time.Hour}
	r.Log = New(r.now, len(counts), r, nil)
	r.fence(counts...)
	r.wait(replayWindow)
	return r
}

func (r *recorder) fence(counts ...pipeline.BinCount) *Fence {
	f := r.Fence(r.now, &job.Job{}, 0)
	r.Counted(r.now, counts)
	return f
}

func (r *recorder) wait(d time.Duration) { r.now += d; r.Expire(r.now) }

func (r *recorder) add(source uint8, kind pipeline.Kind, number uint32) {
	r.Add(r.now, &pipeline.Event{Kind: kind, Number: number & (1<<pipeline.NumberBits - 1), Source: source})
}

func TestEveryEventIsAppliedOnceOrCountedAsLost(t *testing.T) {
	const each = 40 // of both kinds, from both sources
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		base := []uint32{0, 1<<pipeline.NumberBits - 9, 1<<32 - 9}[seed%3]
		r := newRecorder(pipeline.BinCount{SYNs: base, Others: base}, pipeline.BinCount{SYNs: base, Others: base})
		var lost [2]uint32
		for _, i := range random.Perm(4 * each) {
			if random.IntN(20) < int(seed%2) {
				lost[i%2]++
				continue
			}
			for range 1 + random.IntN(2) {
				r.add(uint8(i/2%2), []pipeline.Kind{pipeline.SYN, pipeline.ClientFIN}[i%2], base+uint32(i/4))
			}
		}
		end := pipeline.BinCount{SYNs: base + each, Others: base + each}
		f := r.fence(end, end)
		if f.SYNsIn() != (lost[0] == 0) || f.AllIn() != (lost == [2]uint32{}) {
			t.Fatalf("seed %d: with %v lost, the fence says %v and %v", seed, lost, f.SYNsIn(), f.AllIn())
		}
		asked := r.now
		r.wait(LossWindow)
		if got := [2]uint32{r.lostSYNs, r.lostOthers}; got != lost || len(r.applied) != 4*each-int(lost[0]+lost[1]) || r.verified != asked || r.missing != (lost[0] > 0) {
			t.Fatalf("seed %d: %v were lost; it counted %v and applied %d", seed, lost, got, len(r.applied))
		}
		for source := range uint8(2) {
			others := slices.DeleteFunc(slices.Clone(r.applied), func(e pipeline.Event) bool { return e.Source != source || e.Kind == pipeline.SYN })
			if !slices.IsSortedFunc(others, func(a, b pipeline.Event) int { return int(distance(b.Number, a.Number, pipeline.NumberBits)) }) {
				t.Fatalf("seed %d: out of order: %v", seed, others)
			}
		}
	}
}

func TestOnlyItsOwnEventClosesAGap(t *testing.T) {
	r := newRecorder(pipeline.BinCount{})
	r.add(0, pipeline.SYN, 1)
	r.add(0, pipeline.SYNACK, 0)
	r.add(0, pipeline.Handshake, 1)
	r.wait(time.Minute)
	if lost := (&pipeline.Event{Kind: pipeline.SYN}); !r.missing || !r.Awaits(lost) {
		t.Fatal("the gap has closed")
	}
	if r.add(0, pipeline.SYN, 0); r.missing || len(r.applied) != 4 {
		t.Fatalf("the gap is open, with %v applied", r.applied)
	}
}

func TestStalledEventsAreStillTaken(t *testing.T) {
	r := newRecorder(pipeline.BinCount{})
	for range 2 {
		r.fence(pipeline.BinCount{SYNs: 1, Others: 2})
		r.wait(LossWindow)
	}
	r.add(0, pipeline.SYN, 0)
	r.add(0, pipeline.ServerFIN, 1)
	r.add(0, pipeline.ClientFIN, 0)
	if r.lostSYNs != 1 || r.lostOthers != 2 || len(r.applied) != 3 || len(r.streams) != 0 {
		t.Fatalf("counted %d and %d as lost, applied %v, and keeps %v", r.lostSYNs, r.lostOthers, r.applied, r.streams)
	}
}

func TestAnOldHandshakeOpensNoGap(t *testing.T) {
	r := newRecorder(pipeline.BinCount{Others: 5000})
	r.Log = New(r.now, 1, r, r.Log)
	for number := range uint32(4000) {
		r.add(0, pipeline.Handshake, (1000+number)%(1<<pipeline.HandshakeBits))
	}
	r.wait(time.Second)
	if r.fence(pipeline.BinCount{Others: 5000}); r.lostOthers != 0 || r.restarts != 1 || len(r.applied) != 0 {
		t.Fatalf("%d lost, %d restarts, %d applied", r.lostOthers, r.restarts, len(r.applied))
	}
}

func TestAFloodOfGapsTakesBoundedMemory(t *testing.T) {
	r := newRecorder(pipeline.BinCount{})
	const events = 100_000
	for number := range uint32(events) {
		r.add(0, pipeline.SYN, 2*number+1)
		r.add(0, pipeline.ClientRST, 2*number+1)
	}
	if s := r.streams[key{}]; len(s.missing) > maxSpans || r.waiting > maxAhead || len(r.timers) > maxTimers {
		t.Fatalf("%d spans, %d events waiting, %d timers", len(s.missing), r.waiting, len(r.timers))
	}
	if r.wait(LossWindow); r.lostSYNs != events || r.lostOthers != events {
		t.Fatalf("counted %d and %d as lost", r.lostSYNs, r.lostOthers)
	}
}

func TestCountsThatGoBackStartAgain(t *testing.T) {
	r := newRecorder(pipeline.BinCount{SYNs: 9})
	if r.fence(pipeline.BinCount{SYNs: 2}); r.restarts != 2 || r.next.SYNs != 2 {
		t.Fatalf("%d restarts, and the next SYN is %d", r.restarts, r.next.SYNs)
	}
}
