package xdp

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

const victimVariable = "PRISM_TEST_VICTIM_DIR"

// TestVictim is the process that TestASwitchOutlastsItsProcess kills.
func TestVictim(t *testing.T) {
	dir := os.Getenv(victimVariable)
	if dir == "" {
		return
	}
	p := open(t, Options{Ports: twoPorts, StateDir: dir})
	install(t, p, server)
	write(t, p, pipeline.Insert, pipeline.Pin{Sig: sig})
	must(t, p.SetCookie(42))
	fmt.Println("ready")
	for read, buf := 0, make([]pipeline.Event, 2); read < 2; time.Sleep(time.Millisecond) {
		read += p.Events(buf)
	}
	p.Free(1)
	fmt.Println("read two events, and freed one")
	time.Sleep(pipetest.Patience)
}

func TestASwitchOutlastsItsProcess(t *testing.T) {
	in, out, dir := newHost(t, "Ethernet0"), newHost(t, "Ethernet4"), filepath.Join(t.TempDir(), "state")
	victim := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.run=^TestVictim$")
	victim.Env = append(os.Environ(), victimVariable+"="+dir)
	victim.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} // like a container's
	pipe, err := victim.StdoutPipe()
	must(t, errors.Join(err, victim.Start()))
	lines := bufio.NewScanner(pipe)
	if lines.Scan(); lines.Text() != "ready" {
		t.Fatalf("the first process says %q", lines.Text())
	}
	crosses(t, in, out, "S")
	crosses(t, in, out, "S")
	lines.Scan()

	if _, err := Open(Options{Ports: twoPorts, StateDir: t.TempDir()}); !errors.Is(err, ErrBusy) {
		t.Errorf("a second switch on the same ports gave %v", err)
	}
	if _, err := Detach(); !errors.Is(err, ErrBusy) {
		t.Errorf("detaching a running switch gave %v", err)
	}
	must(t, victim.Process.Kill())
	_ = victim.Wait() // it was killed
	crosses(t, in, out, "F")

	// The successor has neither the state directory nor a list of ports.
	must(t, os.RemoveAll(dir))
	p := open(t, Options{StateDir: dir})
	crosses(t, in, out, "S")
	want := []pipeline.Event{
		{Sig: sig, DIP: 1, Kind: pipeline.SYN, Number: 1},
		{Sig: sig, DIP: 1, Kind: pipeline.ClientFIN},
		{Sig: sig, DIP: 1, Kind: pipeline.SYN, Number: 2},
	}
	if got := drain(p); !slices.Equal(got, want) {
		t.Errorf("the events are %+v, not %+v", got, want)
	}
	cookie, _ := p.Cookie()
	hits, err1 := p.PinHits([]pipeline.Signature{sig})
	counters, err2 := p.Counters()
	must(t, errors.Join(err1, err2))
	if cookie != 42 || hits[0] != 4 || counters.DIPs[1].Packets != 4 || counters.VIPs[1].Packets != 4 {
		t.Errorf("cookie %d, hits %v, counters %v", cookie, hits, counters)
	}
}

func TestReplacingTheProgramLosesNoPacket(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	o := Options{Ports: twoPorts, StateDir: t.TempDir()}
	p := open(t, o)
	install(t, p, server)

	done, sent := make(chan struct{}), make(chan int)
	go func() {
		n := 0
		for tick := time.Tick(200 * time.Microsecond); n < cap(out.got); n++ {
			select {
			case <-done:
				sent <- n
				return
			case <-tick:
				_ = in.Send(request("S").Frame()) // a failure shows as a loss
			}
		}
		sent <- n
	}()
	for range 3 {
		before := programOn(linkNamed(t, "Ethernet0"))
		must(t, p.Close())
		if p = open(t, o); programOn(linkNamed(t, "Ethernet0")) == before {
			t.Error("the old program is still there")
		}
	}
	close(done)
	n := <-sent
	for range n {
		out.expect(t, forwarded(request("S")))
	}
	if events := drain(p); len(events) != n || n == 0 {
		t.Errorf("%d SYNs made %d events", n, len(events))
	}
}

func TestTablesOfAnotherLayoutAreNotAdopted(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	o := Options{Ports: twoPorts, StateDir: t.TempDir()}
	p := open(t, o)
	install(t, p, server)
	must(t, p.SetCookie(42))
	p.shared.Layout++
	must(t, p.Close())

	p = open(t, o)
	if _, hasCookie := p.Cookie(); hasCookie {
		t.Error("the cookie would keep the agent from restoring the tables")
	}
	install(t, p, server)
	crosses(t, in, out, "A")
}

func TestDetach(t *testing.T) {
	newHost(t, "Ethernet0")
	newHost(t, "Ethernet4")
	clean := func(name string) bool { return programOn(linkNamed(t, name)) == 0 && !hasRelay(linkNamed(t, name)) }

	must(t, open(t, Options{Ports: twoPorts}).Close())
	if !clean("Ethernet0") || !clean("Ethernet4") {
		t.Error("a switch without a state directory has stayed on its ports")
	}

	must(t, open(t, Options{Ports: twoPorts, StateDir: t.TempDir(), Generic: true}).Close())
	if _, err := Detach("Ethernet4", "Ethernet9"); err == nil || clean("Ethernet4") {
		t.Errorf("a name that is wrong must change nothing, but gave %v", err)
	}
	if names, err := Detach("Ethernet4"); err != nil || len(names) != 1 || !clean("Ethernet4") || clean("Ethernet0") {
		t.Errorf("detaching one port gave %v, %v", names, err)
	}
	if names, err := Detach(); err != nil || !slices.Equal(names, []string{"Ethernet0"}) || !clean("Ethernet0") {
		t.Errorf("detaching the rest gave %v, %v", names, err)
	}
}
