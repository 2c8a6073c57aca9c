package xdp

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

var (
	renew       = pipeline.Lease{Action: pipeline.LeaseRenew}
	acknowledge = pipeline.Lease{Action: pipeline.LeaseAcknowledge}
	heldBin     = pipeline.Bin{DIP: 1, Hold: true}
)

func writeOne(p pipeline.Plane, op pipeline.Op, e pipeline.Entry) error {
	return errors.Join(p.Write([]pipeline.Update{{Op: op, Entry: e}})...)
}

func TestLeaseAgreesWithTheModel(t *testing.T) {
	var logs [2][]string
	for i, p := range planes(t, open(t, Options{}), model.Options{}) {
		write(t, p, pipeline.Insert, vip, untouched, heldBin)
		r := rand.New(rand.NewPCG(3, 4))
		for range 4000 {
			var result any
			switch r.IntN(4) {
			case 0:
				p.expire()
			case 1:
				p.send(request("S"))
				result = drain(p)
			default:
				u := make([]pipeline.Update, 1+r.IntN(3))
				for n := range u {
					u[n] = pipeline.Update{Op: pipeline.Op(1 + r.IntN(3)), Entry: []pipeline.Entry{
						pipeline.Lease{Action: pipeline.LeaseAction(r.IntN(4))}, renew, untouched,
						pipeline.Bin{DIP: 1, Hold: r.IntN(2) == 0}, pipeline.Pin{Sig: sig, DIP: 1}, pipeline.Pin{Sig: sig + 1},
					}[r.IntN(6)]}
				}
				result = fmt.Sprintf("%+v: %v", u, p.Write(u))
			}
			logs[i] = append(logs[i], fmt.Sprint(result))
		}
	}
	for i, got := range logs[0] {
		if want := logs[1][i]; got != want {
			t.Fatalf("step %d gave %s, not %s", i, got, want)
		}
	}
	if !slices.ContainsFunc(logs[0], func(s string) bool { return strings.Contains(s, pipeline.ErrLapsed.Error()) }) {
		t.Error("no write was refused")
	}
}

func TestALapseRefusesABatchOfPins(t *testing.T) {
	for _, p := range planes(t, open(t, Options{}), model.Options{}) {
		write(t, p, pipeline.Insert, vip, untouched, heldBin)
		write(t, p, pipeline.Modify, renew)
		p.expire()
		p.send(request("S"))
		var batch []pipeline.Update
		for n := range pipeline.Signature(100) {
			batch = append(batch, pipeline.Update{Op: pipeline.Insert, Entry: pipeline.Pin{Sig: sig + n, DIP: 1}})
		}
		if errs := p.Write(batch); errs == nil || slices.ContainsFunc(errs, func(err error) bool { return !errors.Is(err, pipeline.ErrLapsed) }) {
			t.Errorf("%s: the batch gave %v", p.name, errs)
		}
		write(t, p, pipeline.Modify, acknowledge)
		must(t, errors.Join(p.Write(batch)...)) // none of them exists

		p.expire()
		p.send(request("S"))
		must(t, p.Clear())
		write(t, p, pipeline.Insert, heldBin)
	}
}

func TestAcknowledgingDropsTheHeldSYNs(t *testing.T) {
	in := newHost(t, "Ethernet0")
	p := open(t, Options{Ports: twoPorts})
	write(t, p, pipeline.Insert, vip, untouched, heldBin)
	for sent := uint32(0); sent < 2000; {
		for range 20 {
			must(t, in.Send(request("S").Frame()))
			sent++
		}
		for binCount(t, p).SYNs < sent { // the last are still in the kernel's buffer
			runtime.Gosched()
		}
		write(t, p, pipeline.Modify, acknowledge)

		marker := request("S")
		marker.From = netip.AddrPortFrom(client.Addr(), 1)
		must(t, in.Send(marker.Frame()))
		sent++
		var got []pipeline.Punt
		await(t, "a SYN is held", func() bool { got = p.Punts(); return got != nil })
		if got[0].Sig == sig {
			t.Fatalf("%d SYNs outlasted the acknowledgement", len(got))
		}
	}
}

// A SYN that lapses goes to the bin's server, so no pin to another may come after it.
func TestAWriteAndALapsingSYNNeverBothGoThrough(t *testing.T) {
	p := open(t, Options{})
	write(t, p, pipeline.Insert, vip, untouched, heldBin)
	pin, frame := pipeline.Pin{Sig: sig, DIP: 2}, request("S").Frame()
	var refused, written int
	for round := 0; round < 2000 || (refused == 0 || written == 0) && round < 100_000; round++ {
		write(t, p, pipeline.Modify, acknowledge)
		expire(p)
		sent := make(chan error)
		go func() { sent <- run(p, frame, 1) }()
		for start := time.Now(); time.Since(start) < time.Duration(round%200)*time.Microsecond/2; {
			runtime.Gosched()
		}
		err := writeOne(p, pipeline.Insert, pin)
		must(t, <-sent)
		e := drain(p)[0]
		switch {
		case errors.Is(err, pipeline.ErrLapsed):
			refused++
		case err != nil || e.Kind != pipeline.HeldSYN:
			t.Fatalf("the pin gave %v, and the SYN %+v", err, e)
		default:
			written++
			write(t, p, pipeline.Modify, acknowledge)
			write(t, p, pipeline.Delete, pin)
		}
	}
	if refused == 0 || written == 0 {
		t.Errorf("there was no race: %d writes were refused, and %d went through", refused, written)
	}
}

// awaitLapse sends SYNs until one reaches the server.
func awaitLapse(t *testing.T, in, out *host) {
	t.Helper()
	await(t, "the lease lapses", func() bool {
		must(t, in.Send(request("S").Frame()))
		return len(out.got) > 0
	})
	out.expect(t, forwarded(request("S")))
}

// wantLapsed requires that a new process finds the lapse, and can end it.
func wantLapsed(t *testing.T, o Options) {
	t.Helper()
	p := open(t, o)
	if err := writeOne(p, pipeline.Modify, heldBin); !errors.Is(err, pipeline.ErrLapsed) {
		t.Errorf("the next process's write gave %v", err)
	}
	write(t, p, pipeline.Modify, acknowledge, heldBin)
}

func TestTheLeaseLapsesAfterClose(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	o := Options{Ports: twoPorts, StateDir: t.TempDir()}
	p := open(t, o)
	write(t, p, pipeline.Insert, vip, server, heldBin)
	start := time.Now()
	write(t, p, pipeline.Modify, renew)
	must(t, p.Close())
	awaitLapse(t, in, out)
	if took := time.Since(start); took < pipeline.LeaseTime-time.Millisecond {
		t.Errorf("the lease lapsed after %v", took)
	}
	wantLapsed(t, o)
}

const stalledVariable = "PRISM_TEST_STALLED_DIR"

// TestStalledWriter is the process that TestAStalledWriteHoldsSYNsUntilItsProcessDies kills.
func TestStalledWriter(t *testing.T) {
	dir := os.Getenv(stalledVariable)
	if dir == "" {
		return
	}
	p := open(t, Options{Ports: twoPorts, StateDir: dir})
	write(t, p, pipeline.Insert, vip, server, heldBin)
	write(t, p, pipeline.Modify, renew)
	must(t, p.lease.beginWrite())
	expire(p)
	fmt.Println("ready")
	<-p.Wake()
	fmt.Println("held", len(p.Punts()), "and lost", p.lost.Load())
	time.Sleep(pipetest.Patience)
}

func TestAStalledWriteHoldsSYNsUntilItsProcessDies(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	o := Options{Ports: twoPorts, StateDir: t.TempDir()}
	writer := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.run=^TestStalledWriter$", "-test.timeout=2m")
	writer.Env = append(os.Environ(), stalledVariable+"="+o.StateDir)
	pipe, err := writer.StdoutPipe()
	must(t, errors.Join(err, writer.Start()))
	lines := bufio.NewScanner(pipe)
	if lines.Scan(); lines.Text() != "ready" {
		t.Fatalf("the first process says %q", lines.Text())
	}
	must(t, in.Send(request("S").Frame()))
	if lines.Scan(); lines.Text() != "held 1 and lost 0" || len(out.got) > 0 {
		t.Fatalf("the first process says %q, and %d frames have passed", lines.Text(), len(out.got))
	}
	must(t, writer.Process.Kill())
	_ = writer.Wait() // it was killed
	awaitLapse(t, in, out)
	wantLapsed(t, o)
}
