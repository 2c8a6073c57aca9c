package health

import (
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

func addrOf(l net.Listener) netip.AddrPort { return l.Addr().(*net.TCPAddr).AddrPort() }

func webServer(t *testing.T, start func(*httptest.Server)) *httptest.Server {
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.RequestURI() {
		case "/ok?deep=1":
		case "/moved":
			http.Redirect(w, r, "/sick", http.StatusFound)
		case "/hints":
			w.WriteHeader(http.StatusEarlyHints)
		case "/endless":
			for err := error(nil); err == nil; {
				_, err = w.Write(make([]byte, 4096))
			}
		case "/silent":
			<-r.Context().Done()
		case "/ssh":
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_, _ = io.WriteString(conn, "SSH-2.0-server\r\n")
				_ = conn.Close()
			}
		default:
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	start(s)
	t.Cleanup(s.Close)
	return s
}

func TestProbes(t *testing.T) {
	plain := addrOf(webServer(t, (*httptest.Server).Start).Listener)
	secure := addrOf(webServer(t, (*httptest.Server).StartTLS).Listener)
	// The port is ours on 127.0.0.1, and nobody listens on it at the next address.
	closed := netip.AddrPortFrom(plain.Addr().Next(), plain.Port())
	for _, c := range []struct {
		kind         config.HealthCheck
		addr         netip.AddrPort
		path, reason string
	}{
		{config.HealthTCP, plain, "", ""},
		{config.HealthTCP, closed, "", "tcp probe of " + closed.String() + ": connection refused"},
		{config.HealthHTTP, plain, "/ok?deep=1", ""},
		{config.HealthHTTP, plain, "/moved", ""},
		{config.HealthHTTP, plain, "/hints", ""},
		{config.HealthHTTP, plain, "/endless", ""},
		{config.HealthHTTP, plain, "/sick", "/sick: status 503"},
		{config.HealthHTTP, plain, "/silent", "no answer in 100ms"},
		{config.HealthHTTP, plain, "/ssh", "the answer is not HTTP"},
		{config.HealthHTTPS, secure, "/ok?deep=1", ""},
		{config.HealthHTTPS, secure, "/sick", "status 503"},
		{config.HealthHTTPS, plain, "/", "TLS handshake"},
	} {
		p := Probe{Kind: c.kind, Addr: c.addr, Path: c.path, Timeout: 30 * time.Second}
		if c.path == "/silent" {
			p.Timeout = 100 * time.Millisecond
		}
		var reason string
		if err := p.ask(t.Context()); err != nil {
			reason = p.reason(err)
		}
		if !strings.Contains(reason, c.reason) || (reason == "") != (c.reason == "") {
			t.Errorf("%s %s: got %q, want %q", c.kind, c.path, reason, c.reason)
		}
	}
}

func TestARealServerThatStopsIsReported(t *testing.T) {
	s := webServer(t, (*httptest.Server).Start)
	m, member := NewMonitor(), core.Member{Of: "web", Name: "s1"}
	defer m.Close()
	probe := Probe{Kind: config.HealthTCP, Addr: addrOf(s.Listener), Interval: 10 * time.Millisecond, Timeout: 30 * time.Second}
	m.Set(maps.All(map[core.Member]Check{member: {Probe: probe, Rise: 2, Fall: 3}}))
	for _, failed := range []bool{false, true} {
		select {
		case <-m.Changed():
		case <-time.After(30 * time.Second):
			t.Fatal("no change was reported")
		}
		if got, known := m.Verdicts()[member]; !known || got.Failed != failed {
			t.Fatalf("got %+v, want Failed = %v", got, failed)
		}
		s.Close()
	}
}
