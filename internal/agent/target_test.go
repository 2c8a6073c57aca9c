package agent_test

import (
	"errors"
	"net"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/agent"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/devicetest"
)

func tables(t *testing.T, r *agenttest.Rig) pipeline.Snapshot {
	t.Helper()
	s, err := r.Plane.Snapshot()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestWaitsForTheTarget(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.StopTarget()
	r.AddWeb(2)
	r.Set("PRISM_VIP|bad", "port", 0)
	r.Start()
	r.Await(webRow, "status", "waiting")
	awaitReason(r, "no target")
	r.Await("FEATURE|prism", "up_status", "false")
	if r.Field("PRISM_ERROR_TABLE|PRISM_VIP|bad", "reason") == "" || r.Field(agentRow, "config_digest") != "" {
		t.Error("without a target, a bad row must be named, and no configuration claimed as reflected")
	}
	r.StartTarget()
	r.Settle()
	if n := r.Logged("the agent: waiting: no target"); n != 1 {
		t.Errorf("the wait was logged %d times", n)
	}
}

func TestTargetRestartsEmpty(t *testing.T) {
	r, conns, _ := serving(t)
	drain(r, 1, conns)
	before := tables(t, r)
	r.StopTarget()
	r.Await(webRow, "status", "waiting")
	r.Wipe()
	r.StartTarget()
	r.Settle()
	after := tables(t, r)
	for i := range after.Bins {
		after.Bins[i].Relearn = false
	}
	if !reflect.DeepEqual(before, after) {
		t.Errorf("the target held\n%+v\nand now holds\n%+v", before, after)
	}
	r.Intact(conns)
}

func TestTargetRefusesWrites(t *testing.T) {
	r, conns, _ := serving(t)
	r.OnWrite(func([]pipeline.Update) error { return errors.New("out of order") })
	r.Set("PRISM_DIP|web|s1", "admin_status", "drain")
	r.AwaitLog("out of order")
	r.Await(webRow, "status", "error")
	r.Intact(conns)
	r.OnWrite(nil)
	drain(r, 1, conns)
}

func TestTargetHangs(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.Options.TargetTimeout = 2 * time.Second
	conns, _ := serve(r)
	hang := make(chan struct{})
	resume := sync.OnceFunc(func() { close(hang) })
	defer resume()
	r.OnWrite(func([]pipeline.Update) error { <-hang; return nil })
	r.Set("PRISM_DIP|web|s1", "admin_status", "drain")
	r.AwaitRead()
	conns = append(conns, r.Open(100)...)
	r.Await(agentRow, "status", "waiting")
	r.Intact(conns)
	resume()
	drain(r, 1, conns)
	r.Await(sctRow, "active", len(conns))
}

func holds(u pipeline.Update) bool {
	bin, ok := u.Entry.(pipeline.Bin)
	return ok && bin.Hold
}

func TestStopLeavesNoBinHeld(t *testing.T) {
	r, conns, stop := serving(t)
	holding := make(chan struct{})
	signal := sync.OnceFunc(func() { close(holding) })
	r.OnWrite(func(updates []pipeline.Update) error {
		if slices.ContainsFunc(updates, holds) {
			signal()
			time.Sleep(20 * time.Millisecond)
		}
		return nil
	})
	r.Set("PRISM_DIP|web|s1", "admin_status", "drain")
	<-holding
	stop()
	r.StopTarget() // so that no write is still on its way
	if slices.ContainsFunc(tables(t, r).Bins, func(b pipeline.Bin) bool { return b.Hold }) {
		t.Error("a bin is held, and no agent is there to release its SYNs")
	}
	r.Intact(conns)
}

func TestTargetAndTLSFilesFromConfiguration(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.Set("PRISM_GLOBAL|global", "target", r.Options.Target)
	r.Options.Target = ""
	conns, _ := serve(r)
	r.StopTarget()
	id := devicetest.Identity(t, net.IPv4(127, 0, 0, 1))
	address := r.StartTargetOn("127.0.0.1:0", id)

	r.Set("PRISM_GLOBAL|global", "target", address, "tls_ca", "/no/ca", "tls_cert", "/no/cert", "tls_key", "/no/key")
	r.Await(agentRow, "status", "error")
	awaitReason(r, "/no/cert")
	r.Set("PRISM_GLOBAL|global", "tls_ca", id.CAFile, "tls_cert", id.CertFile, "tls_key", id.KeyFile)
	drain(r, 1, conns)
	r.Await(agentRow, "target", address)
}

func TestBadOptionsFailAtOnce(t *testing.T) {
	for want, o := range map[string]agent.Options{
		"want unix:///path or host:port": {Target: "nowhere"},
		"own XDP switch":                 {Target: "unix:///none", Ports: []string{"eth0"}},
		"not a number":                   {Ports: []string{"uplink=x"}},
		"state directory":                {Target: "unix:///none", StateDir: "/dev/null/state"},
	} {
		if err := agent.Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v, want %q", o, err, want)
		}
	}
}
