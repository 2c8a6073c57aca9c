package conformance

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// packetCase starts with its entries alone in the tables.
type packetCase struct {
	name    string
	entries []pipeline.Entry
	steps   []step
}

// step does what it has of its first fields, in order, and must give the rest.
type step struct {
	refused []pipeline.Update // each with pipeline.ErrLapsed
	modify  []pipeline.Entry
	expire  bool // let the lease run out
	release bool // the SYN that was held last
	in      [][]byte

	out     []output
	events  []pipeline.Event // numbered from the start of the case
	held    [][]byte
	reasons []pipeline.Reason
}

func runCase(t *testing.T, r *rig, c packetCase) {
	r.write(t, pipeline.Insert, c.entries...)
	defer r.write(t, pipeline.Delete, c.entries...)
	start, reasons := r.binCount(t), r.counters(t).Reasons
	count := start
	var lastHeld []pipeline.Punt

	for i, s := range c.steps {
		want := results{outputs: s.out}
		for _, e := range s.events {
			want.events = append(want.events, renumber(e, start))
			if e.Kind <= pipeline.HeldSYN {
				count.SYNs++
			} else {
				count.Others++
			}
		}
		for _, frame := range s.held {
			want.punts = append(want.punts, pipeline.Punt{Sig: s.events[0].Sig, Bin: theBin, Port: inPort, Frame: frame})
		}
		for _, reason := range s.reasons {
			reasons[reason.String()]++
		}

		r.refuses(t, s.refused)
		r.write(t, pipeline.Modify, s.modify...)
		if s.expire {
			r.wait(pipeline.LeaseTime + time.Millisecond)
		}
		if s.release {
			must(t, r.Release(t.Context(), lastHeld))
		}
		for _, frame := range s.in {
			must(t, r.send(frame))
		}
		var got results
		r.collect(&got, want)
		if !t.Failed() && !pipetest.Eventually(func() bool { return maps.Equal(r.counters(t).Reasons, reasons) }) {
			t.Errorf("reasons are %v, not %v", r.counters(t).Reasons, reasons)
		}
		if compare(t, got, want); t.Failed() {
			t.Fatalf("in step %d", i+1)
		}
		if got.punts != nil {
			lastHeld = got.punts
		}
	}
	r.settle(t)
	if got := r.binCount(t); got != count {
		t.Errorf("the bin's counts went from %v to %v, not %v", start, got, count)
	}
}

func (r *rig) refuses(t *testing.T, updates []pipeline.Update) {
	t.Helper()
	errs, err := r.Write(t.Context(), updates)
	must(t, err)
	for i, u := range updates {
		if errs == nil || !errors.Is(errs[i], pipeline.ErrLapsed) {
			t.Fatalf("%+v is not refused for a lapse: the errors are %v", u, errs)
		}
	}
}

// settle sends a frame after all others, and requires that it alone comes out.
func (r *rig) settle(t *testing.T) {
	t.Helper()
	marker := []byte("prism-marker\x88\xb5 is for local experiments")
	must(t, r.send(marker))
	got, want := results{}, results{outputs: fixed(marker)}
	r.collect(&got, want)
	compare(t, got, want)
}

func renumber(e pipeline.Event, start pipeline.BinCount) pipeline.Event {
	const half = 1<<pipeline.HandshakeBits - 1
	switch own, syn := e.HandshakeNumbers(); e.Kind {
	case pipeline.SYN, pipeline.HeldSYN:
		e.Number += start.SYNs
	case pipeline.Handshake:
		e.Number = (syn+start.SYNs)&half<<pipeline.HandshakeBits | (own+start.Others)&half
	default:
		e.Number += start.Others
	}
	return e
}

func (r *rig) binCount(t *testing.T) pipeline.BinCount {
	counts, err := r.BinCounts(t.Context(), []pipeline.BinID{theBin})
	must(t, err)
	return counts[0]
}

func (r *rig) counters(t *testing.T) pipeline.Counters {
	c, err := r.Counters(t.Context())
	must(t, err)
	return c
}

func compare(t *testing.T, got, want results) {
	t.Helper()
	sameItems(t, "frame", got.outputs, want.outputs)
	sameItems(t, "event", got.events, want.events)
	sameItems(t, "held SYN", got.punts, want.punts)
}

// sameItems disregards order, which ports and CPUs do not keep among them.
func sameItems[T any](t *testing.T, what string, got, want []T) {
	t.Helper()
	surplus := map[string]int{}
	for _, item := range got {
		surplus[fmt.Sprintf("%+v", item)]++
	}
	for _, item := range want {
		surplus[fmt.Sprintf("%+v", item)]--
	}
	var lines []string
	for _, item := range slices.Sorted(maps.Keys(surplus)) {
		if n := surplus[item]; n > 0 {
			lines = append(lines, "unwanted "+what+": "+item)
		} else if n < 0 {
			lines = append(lines, " missing "+what+": "+item)
		}
	}
	if lines != nil {
		t.Errorf("%d differences:\n%s", len(lines), strings.Join(lines[:min(len(lines), 8)], "\n"))
	}
}
