package p4rt

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/p4rt/p4v1"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// identity returns files for a certificate of ip that is its own authority.
func identity(t *testing.T, ip net.IP) Security {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: rand.Text()}, IPAddresses: []net.IP{ip},
		NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	write := func(kind string, der []byte) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	cert := write("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)))
	return Security{CertFile: cert, CAFile: cert, KeyFile: write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))}
}

func (s Security) trusting(other Security) Security {
	s.CAFile = other.CertFile
	return s
}

// CheckAddress opens no socket, so these addresses are never contacted.
func TestAddressRules(t *testing.T) {
	tls := identity(t, net.IPv4(127, 0, 0, 1))
	for _, c := range []struct {
		addr     string
		security Security
		refusal  string
	}{
		{"unix:///run/p4rt.sock", Security{}, ""},
		{"127.0.0.1:9559", Security{}, ""},
		{"[::1]:9559", Security{}, ""},
		{"localhost:9559", Security{}, ""},
		{"192.0.2.1:9559", Security{}, "beyond loopback"},
		{"0.0.0.0:9559", Security{}, "beyond loopback"},
		{":9559", Security{}, "beyond loopback"},
		{"switch.example:9559", Security{}, "beyond loopback"},
		{"192.0.2.1:9559", Security{Insecure: true}, ""},
		{"192.0.2.1:9559", tls, ""},
		{"192.0.2.1:9559", Security{CAFile: tls.CAFile, Insecure: true}, "needs all of"},
		{"192.0.2.1:9559", Security{CertFile: tls.CertFile, KeyFile: tls.KeyFile, CAFile: tls.KeyFile}, "no PEM certificate"},
		{"unix://p4rt.sock", Security{}, "absolute"},
		{"unix:///" + strings.Repeat("x", 200), Security{}, "at most 107"},
		{"/run/p4rt.sock", Security{}, "want unix:///path or host:port"},
		{"127.0.0.1:65536", Security{}, "want unix:///path or host:port"},
		{"", Security{}, "want unix:///path or host:port"},
	} {
		err := CheckAddress(c.addr, c.security)
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%q with %+v: %v, want %q", c.addr, c.security, err, c.refusal)
		}
	}
}

func TestMutualTLS(t *testing.T) {
	loopback := net.IPv4(127, 0, 0, 1)
	target, agent, stranger := identity(t, loopback), identity(t, loopback), identity(t, loopback)
	misnamed := identity(t, net.IPv4(127, 0, 0, 2))
	for name, c := range map[string]struct {
		server, client Security
		admitted       bool
	}{
		"each trusts the other":  {target.trusting(agent), agent.trusting(target), true},
		"unknown client":         {target.trusting(agent), stranger.trusting(target), false},
		"unknown server":         {stranger.trusting(agent), agent.trusting(target), false},
		"server of another name": {misnamed.trusting(agent), agent.trusting(misnamed), false},
		"plain client":           {target.trusting(agent), Security{Insecure: true}, false},
		"plain server":           {Security{}, agent.trusting(target), false},
	} {
		t.Run(name, func(t *testing.T) {
			l := must(Listen("127.0.0.1:0", c.server))
			g := grpc.NewServer()
			p4v1.RegisterP4RuntimeServer(g, new(server))
			go func() { _ = g.Serve(l) }()
			defer g.Stop()
			conn := must(Dial(l.Addr().String(), c.client))
			defer func() { _ = conn.Close() }()
			want := codes.Unavailable
			if c.admitted {
				want = codes.OK
			}
			if _, err := p4v1.NewP4RuntimeClient(conn).Capabilities(t.Context(), &p4v1.CapabilitiesRequest{}); status.Code(err) != want {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
}

func TestUnixSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "s")
	first := must(Listen("unix://"+path, Security{}))
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
		t.Errorf("the socket's mode is %o", mode)
	}
	if _, err := Listen("unix://"+path, Security{}); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Fatalf("listening over a live socket: %v", err)
	}
	_ = must(net.Dial("unix", path)).Close()

	first.(*net.UnixListener).SetUnlinkOnClose(false)
	_ = first.Close()
	_ = must(Listen("unix://"+path, Security{})).Close()

	if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen("unix://"+path, Security{}); err == nil || string(must(os.ReadFile(path))) != "precious" {
		t.Errorf("listening over a file: %v", err)
	}
}
