package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/prism-lb/prism/internal/dev/lab"
)

const healthPort = 9000

// probedFast has a long timeout, so that only a responder's answer fails a probe.
var probedFast = []string{
	"health_check", "http", "health_port", fmt.Sprint(healthPort),
	"health_interval_ms", "20", "health_timeout_ms", "20000", "health_rise", "2", "health_fall", "3",
}

// responder answers a server's probes as the test tells it to.
type responder struct {
	probes              atomic.Int64
	failing, alternates atomic.Bool
}

func (p *responder) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	if n := p.probes.Add(1); p.failing.Load() || p.alternates.Load() && n%2 == 0 {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// startProbed is start with a health check of the pool, and each server's answers to it.
func startProbed(t *testing.T, s setup) (*rig, []*responder) {
	t.Helper()
	s.network.Servers, s.serving, s.pool = 3, 3, slices.Concat(probedFast, s.pool)
	r := newRig(t, s)
	var responders []*responder
	for _, server := range r.Servers {
		listener, err := server.Listen("tcp", fmt.Sprint(":", healthPort))
		must(t, err)
		p := new(responder)
		service := &http.Server{Handler: p}
		go func() { _ = service.Serve(listener) }() // until Close
		t.Cleanup(func() { _ = service.Close() })
		responders = append(responders, p)
	}
	r.deploy()
	r.awaitPool(lab.Equal(r.Servers))
	return r, responders
}

func TestFlappingProbe(t *testing.T) {
	r, responders := startProbed(t, setup{cost: busy, pool: []string{"on_failure", "drain"}, global: shortLinger})
	traffic, s1 := r.run(mixed), responders[0]
	before := r.status().Update.Serial
	s1.alternates.Store(true)
	enough := s1.probes.Load() + 100
	r.eventually("probes to pass and fail in turn", func() bool { return s1.probes.Load() > enough })
	s1.alternates.Store(false)
	if s := r.status(); s.Update.Serial != before || s.DIPs["s1"].Status != "active" {
		t.Errorf("probes within the thresholds changed the pool: %+v", s)
	}

	for range 50 {
		s1.failing.Store(true)
		r.awaitPool(lab.Equal(r.Servers[1:]))
		s1.failing.Store(false)
		r.awaitPool(lab.Equal(r.Servers))
	}
	r.flawless(traffic)
	r.awaitClosed()
}

func TestFailedServerIsCutAndOthersCarryOn(t *testing.T) {
	r, responders := startProbed(t, setup{})
	traffic := r.run(lab.Load{Silent: 100})
	onS1 := traffic.Report().Open["s1"]
	responders[0].failing.Store(true)
	if s := r.awaitPool(lab.Equal(r.Servers[1:])); s.DIPs["s1"].Status != "failed" || s.Agent.MCTEntries > 0 {
		t.Errorf("%+v", s)
	}
	if report := traffic.Stop(); report.Broken != onS1 || report.Open["s1"] > 0 {
		t.Errorf("s1 had %d connections, but %v", onS1, report)
	}
}

func TestEveryProbeFails(t *testing.T) {
	t.Parallel()
	for choice, onFailure := range map[string]string{"open": "reset", "closed": "drain"} {
		t.Run(choice, func(t *testing.T) {
			// A server whose answers lag by health_fall intervals has not failed together with the rest.
			r, responders := startProbed(t, setup{pool: []string{"all_failed", choice, "on_failure", onFailure, "health_interval_ms", "500"}})
			conns := r.connectMany(30)
			for _, p := range responders {
				p.failing.Store(true)
			}
			s := r.await("the VIP to give a reason", func(s lab.Status) bool { return s.VIP.Reason != "" && s.VIP.Status != "updating" })
			mentions(t, "the reason", s.VIP.Reason, "all_failed", choice)
			if s.VIP.Serving != (choice == "open") {
				t.Errorf("serving is %v", s.VIP.Serving)
			}
			if choice == "open" {
				r.connectMany(30)
			} else {
				r.cannotConnect()
			}
			r.checkAll(conns)
		})
	}
}

// A probe of a NAT server's own port is answered from the address that Prism translates.
func TestTCPProbeOfTheServicePort(t *testing.T) {
	inEachFamily(t, setup{pool: []string{"health_check", "tcp", "health_interval_ms", "50", "health_timeout_ms", "300"}}, func(t *testing.T, r *rig) {
		restore := r.drop(r.Servers[0].Namespace, "input", "tcp dport 80")
		r.awaitPool(lab.Equal(r.Servers[1:4]))
		restore()
		r.awaitPool(lab.Equal(r.Servers[:4]))
		r.connect()
	})
}
