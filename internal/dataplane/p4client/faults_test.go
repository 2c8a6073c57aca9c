package p4client_test

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

// faultyPlane asks a hook before each write, and refuses the write with its error.
type faultyPlane struct {
	*model.Plane
	hook atomic.Pointer[func() error]
}

func (p *faultyPlane) Write(updates []pipeline.Update) (errs []error) {
	if hook := p.hook.Swap(nil); hook != nil {
		if err := (*hook)(); err != nil {
			for range updates {
				errs = append(errs, err)
			}
			return errs
		}
	}
	return p.Plane.Write(updates)
}

func (p *faultyPlane) onNextWrite(hook func() error) { p.hook.Store(&hook) }

func serve(t *testing.T) (*faultyPlane, p4client.Options) {
	plane := &faultyPlane{Plane: model.New(model.Options{})}
	address, _ := devicetest.Serve(t, plane)
	return plane, p4client.Options{Address: address, Timeout: patience}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want %q in it", err, part)
		}
	}
}

func TestAbsentTarget(t *testing.T) {
	_, err := p4client.Connect(t.Context(), p4client.Options{Address: "unix://" + filepath.Join(t.TempDir(), "s")})
	wantError(t, err, "no such file")

	_, o := serve(t)
	o.DeviceID = 2
	_, err = p4client.Connect(t.Context(), o)
	wantError(t, err, "there is no device 2")
}

func TestRefusedWrite(t *testing.T) {
	plane, o := serve(t)
	c := connect(t, o)
	plane.onNextWrite(func() error { return errors.New("out of kernel memory") })
	wantError(t, must(c.Write(t.Context(), updates(pipeline.Insert, bin)))[0], "out of kernel memory")
	write(t, c, pipeline.Insert, bin)
}

func TestTargetThatNeverAnswers(t *testing.T) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = l.Close() }()
	_, err := p4client.Connect(t.Context(), p4client.Options{Address: l.Addr().String(), Timeout: 100 * time.Millisecond})
	if !errors.Is(err, p4rt.ErrHung) {
		t.Fatal(err)
	}
}

func TestIdleConnectionNoticesAHungTarget(t *testing.T) {
	s := devicetest.BMv2(t)
	c := must(p4rt.Connect(t.Context(), p4rt.ClientOptions{Address: s.Address(), DeviceID: 1, Timeout: 2 * time.Second}))
	defer c.Close()
	equal(t, syscall.Kill(s.PID(), syscall.SIGSTOP), nil)
	receive(t, c.Done())
	if !errors.Is(c.Err(), p4rt.ErrHung) {
		t.Fatal(c.Err())
	}
}

// A write that hangs in the target, and lands late, must be in the tables that
// the next connection reads.
func TestHungWriteLandsBeforeTheNextConnection(t *testing.T) {
	plane, o := serve(t)
	impatient := o
	impatient.Timeout = 2 * time.Second
	c := connect(t, impatient)
	gate := make(chan struct{})
	open := sync.OnceFunc(func() { close(gate) })
	defer open()
	plane.onNextWrite(func() error { <-gate; return nil })

	if _, err := c.Write(t.Context(), updates(pipeline.Insert, bin)); !errors.Is(err, p4rt.ErrHung) {
		t.Fatal(err)
	}
	receive(t, c.Done())
	time.AfterFunc(200*time.Millisecond, open)
	equal(t, must(connect(t, o).Snapshot(t.Context())).Bins, []pipeline.Bin{bin})
}

func TestDeposedByAnotherController(t *testing.T) {
	_, o := serve(t)
	c := connect(t, o)
	conn := must(p4rt.Dial(o.Address, p4rt.Security{}))
	defer func() { _ = conn.Close() }()
	stream := must(p4v1.NewP4RuntimeClient(conn).StreamChannel(t.Context()))
	equal(t, stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{
		Arbitration: &p4v1.MasterArbitrationUpdate{DeviceId: 1, ElectionId: &p4v1.Uint128{High: 1000}},
	}}), nil)
	receive(t, c.Done())
	equal(t, c.Err(), p4rt.ErrDeposed)

	ctx, giveUp := context.WithCancel(t.Context())
	o.Standby = giveUp
	if _, err := p4client.Connect(ctx, o); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	equal(t, stream.CloseSend(), nil)
	o.Standby = nil
	write(t, connect(t, o), pipeline.Insert, bin)
}

// Each event comes again until it is acknowledged, and never after that,
// whether the agent or the server restarts.
func TestUnacknowledgedEventsComeAgain(t *testing.T) {
	plane := model.New(model.Options{})
	address, stop := devicetest.Serve(t, plane)
	c := connect(t, p4client.Options{Address: address})
	write(t, c, pipeline.Insert, vip, bin, dip)
	next := func(number uint32) *p4client.Batch {
		t.Helper()
		b := receive(t, c.Events())
		equal(t, b.Events[0].Number, number)
		return b
	}
	plane.Send(0, syn)
	next(0).Ack()
	eventually(t, "the event is freed", func() bool { return plane.Queued() == 0 })
	plane.Send(0, syn)
	next(1)

	c.Close()
	c = connect(t, p4client.Options{Address: address})
	next(1)

	stop()
	receive(t, c.Done())
	address, _ = devicetest.Serve(t, plane)
	c = connect(t, p4client.Options{Address: address})
	equal(t, c.Loaded(), false)
	next(1)
	equal(t, must(c.Counters(t.Context())).VIPs[vip.ID].Packets, uint64(2))
}

func TestPuntWaitsForAnAgent(t *testing.T) {
	plane, o := serve(t)
	c := connect(t, o)
	write(t, c, pipeline.Insert, vip, pipeline.Bin{ID: bin.ID, Hold: true})
	c.Close()
	plane.Send(0, syn)
	equal(t, receive(t, connect(t, o).Punts()).Sig, sig)
}

func TestCloseSendsWhatWasReleased(t *testing.T) {
	plane, o := serve(t)
	c := connect(t, o)
	write(t, c, pipeline.Insert, vip, bin, dip)
	equal(t, c.Release(t.Context(), []pipeline.Punt{{Frame: syn.Frame()}}), nil)
	c.Close()
	eventually(t, "the SYN passes", func() bool { return plane.Queued() == 1 })
}

func TestBackPressureLosesNothingAndBlocksNoWrite(t *testing.T) {
	const events = 700_000 // more than may be unacknowledged
	plane := model.New(model.Options{EventQueue: events})
	address, _ := devicetest.Serve(t, plane)
	c := connect(t, p4client.Options{Address: address, Timeout: patience})
	write(t, c, pipeline.Insert, vip, bin, dip)
	for range events {
		plane.Send(0, syn)
	}
	write(t, c, pipeline.Insert, pipeline.Pin{Sig: 1})
	equal(t, must(c.BinCounts(t.Context(), []pipeline.BinID{bin.ID}))[0].SYNs, uint32(events))
	for want := uint32(0); want < events; {
		batch := receive(t, c.Events())
		for _, e := range batch.Events {
			if e.Number != want {
				t.Fatalf("event %d came in place of %d", e.Number, want)
			}
			want++
		}
		batch.Ack()
	}
}

func TestCapacityIsTheTargets(t *testing.T) {
	small := pipeline.Capacity{VIPs: 4, DIPs: 8, Bins: 100, Pins: 16, Exempts: 2}
	address, _ := devicetest.Serve(t, model.New(model.Options{Capacity: small}))
	equal(t, connect(t, p4client.Options{Address: address}).Capacity(), small)
}
