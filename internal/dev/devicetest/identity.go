package devicetest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
)

// Identity writes the files of a certificate for ip that is its own authority.
func Identity(t testing.TB, ip net.IP) p4rt.Security {
	t.Helper()
	write := func(kind string, der []byte, err error) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err == nil {
			err = os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
		return path
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, IPAddresses: []net.IP{ip},
		NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	cert := write("CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(private)
	return p4rt.Security{CertFile: cert, CAFile: cert, KeyFile: write("PRIVATE KEY", der, err)}
}
