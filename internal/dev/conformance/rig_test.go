package conformance

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

var must = pipetest.Must

func TestMain(m *testing.M) { pipetest.Main(m) }

// Frames come in by inPort. Port 0 is there to show that zero is a port like any other.
const inPort, outPort = 4, 0

func conform(t *testing.T, start func(*testing.T, *rig) (address string)) {
	r := &rig{wait: time.Sleep}
	connected, err := p4client.Connect(t.Context(), p4client.Options{Address: start(t, r), Timeout: 2 * time.Minute})
	must(t, err)
	t.Cleanup(connected.Close)
	r.Target = connected
	tables, err := r.Snapshot(t.Context())
	must(t, err)
	if !tables.Features.Divert {
		t.Fatal("the target does not say that it can divert")
	}

	// The random packets come first, while the counters are zero.
	t.Run("random packets", func(t *testing.T) { runRandom(t, r) })
	for _, f := range families {
		for _, c := range cases(f, tables.Features) {
			if !t.Run(f.name+"/"+c.name, func(t *testing.T) { runCase(t, r, c) }) {
				return // what a failed case leaves behind would fail the rest
			}
		}
	}
}

// output is a frame that has left by a port, or gone on to the fixed pipeline.
type output struct {
	fixed bool
	port  uint16
	frame string
}

func (o output) String() string {
	return fmt.Sprintf("fixed %t, port %d: %x", o.fixed, o.port, o.frame)
}

// rig is a data plane, reached as the agent reaches it, with the test on its ports.
type rig struct {
	*p4client.Target
	send func(frame []byte) error
	wait func(time.Duration) // by the data plane's clock

	mu      sync.Mutex
	outputs []output
}

func (r *rig) catch(fixed bool, port uint16) func([]byte) {
	return func(frame []byte) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.outputs = append(r.outputs, output{fixed, port, string(frame)})
	}
}

// results are all that comes out of a data plane.
type results struct {
	outputs []output
	events  []pipeline.Event
	punts   []pipeline.Punt
}

// collect adds what has come out, until there is as much of each kind as in want.
func (r *rig) collect(got *results, want results) bool {
	return pipetest.Eventually(func() bool {
		r.mu.Lock()
		got.outputs, r.outputs = append(got.outputs, r.outputs...), nil
		r.mu.Unlock()
		for len(r.Events()) > 0 {
			batch := <-r.Events()
			got.events = append(got.events, batch.Events...)
			batch.Ack()
		}
		for len(r.Punts()) > 0 {
			got.punts = append(got.punts, <-r.Punts())
		}
		return len(got.outputs) >= len(want.outputs) && len(got.events) >= len(want.events) && len(got.punts) >= len(want.punts)
	})
}

func (r *rig) write(t *testing.T, op pipeline.Op, entries ...pipeline.Entry) {
	t.Helper()
	errs, err := r.Write(t.Context(), updates(op, entries))
	must(t, errors.Join(append(errs, err)...))
}

func updates(op pipeline.Op, entries []pipeline.Entry) (all []pipeline.Update) {
	for _, e := range entries {
		u := pipeline.Update{Op: op, Entry: e}
		if limit, ok := e.(pipeline.SYNLimit); ok {
			if u.Op = pipeline.Modify; op == pipeline.Delete {
				u.Entry = pipeline.SYNLimit{VIP: limit.VIP}
			}
		}
		all = append(all, u)
	}
	return all
}
