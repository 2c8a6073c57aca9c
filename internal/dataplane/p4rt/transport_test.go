package p4rt_test

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dev/devicetest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// CheckAddress opens no socket, so these addresses are never contacted.
func TestAddressRules(t *testing.T) {
	tls := devicetest.Identity(t, net.IPv4(127, 0, 0, 1))
	for _, c := range []struct {
		addr     string
		security p4rt.Security
		refusal  string
	}{
		{"unix:///run/p4rt.sock", p4rt.Security{}, ""},
		{"127.0.0.1:9559", p4rt.Security{}, ""},
		{"[::1]:9559", p4rt.Security{}, ""},
		{"localhost:9559", p4rt.Security{}, ""},
		{"192.0.2.1:9559", p4rt.Security{}, "beyond loopback"},
		{"0.0.0.0:9559", p4rt.Security{}, "beyond loopback"},
		{":9559", p4rt.Security{}, "beyond loopback"},
		{"switch.example:9559", p4rt.Security{}, "beyond loopback"},
		{"192.0.2.1:9559", p4rt.Security{Insecure: true}, ""},
		{"192.0.2.1:9559", tls, ""},
		{"192.0.2.1:9559", p4rt.Security{CAFile: tls.CAFile, Insecure: true}, "needs all of"},
		{"192.0.2.1:9559", p4rt.Security{CertFile: tls.CertFile, KeyFile: tls.KeyFile, CAFile: tls.KeyFile}, "no PEM certificate"},
		{"unix://p4rt.sock", p4rt.Security{}, "absolute"},
		{"unix:///" + strings.Repeat("x", 200), p4rt.Security{}, "at most 107"},
		{"/run/p4rt.sock", p4rt.Security{}, "want unix:///path or host:port"},
		{"127.0.0.1:65536", p4rt.Security{}, "want unix:///path or host:port"},
		{"", p4rt.Security{}, "want unix:///path or host:port"},
	} {
		err := p4rt.CheckAddress(c.addr, c.security)
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%q with %+v: %v, want %q", c.addr, c.security, err, c.refusal)
		}
	}
}

func TestUnixSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "s")
	first := must(p4rt.Listen("unix://"+path, p4rt.Security{}))
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
		t.Errorf("the socket's mode is %o", mode)
	}
	if _, err := p4rt.Listen("unix://"+path, p4rt.Security{}); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Fatalf("listening over a live socket: %v", err)
	}
	_ = must(net.Dial("unix", path)).Close()

	first.(*net.UnixListener).SetUnlinkOnClose(false)
	_ = first.Close()
	_ = must(p4rt.Listen("unix://"+path, p4rt.Security{})).Close()

	if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := p4rt.Listen("unix://"+path, p4rt.Security{}); err == nil || string(must(os.ReadFile(path))) != "precious" {
		t.Errorf("listening over a file: %v", err)
	}
}
