package p4rt

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	maxSocketPath = 107       // sockaddr_un
	maxMessage    = 256 << 20 // some targets answer a Read in one message
	maxRequest    = 32 << 20
	maxHeaders    = 16 << 20 // the errors of a Write travel as metadata
	flowWindow    = 4 << 20
	socketBuffer  = 256 << 10
)

// Security protects P4Runtime over TCP. With the zero Security, only unix
// sockets and loopback addresses are allowed.
type Security struct {
	// The three PEM files of mutual TLS: this end's certificate and key, and the
	// authority that signs the other end's. A unix socket does not use them.
	CertFile, KeyFile, CAFile string
	// Insecure allows plain TCP beyond loopback.
	Insecure bool
}

type endpoint struct {
	network, address string
	tls              *tls.Config
}

// CheckAddress reports what Listen and Dial would refuse about their arguments.
func CheckAddress(addr string, s Security) error {
	_, err := parseEndpoint(addr, s)
	return err
}

func parseEndpoint(addr string, s Security) (endpoint, error) {
	if path, ok := strings.CutPrefix(addr, "unix:"); ok {
		path = strings.TrimPrefix(path, "//")
		if !filepath.IsAbs(path) {
			return endpoint{}, fmt.Errorf("address %q: the path must be absolute, as in unix:///run/p4rt.sock", addr)
		}
		if len(path) > maxSocketPath {
			return endpoint{}, fmt.Errorf("address %q: a socket's path has at most %d bytes", addr, maxSocketPath)
		}
		return endpoint{network: "unix", address: path}, nil
	}
	host, port, err := net.SplitHostPort(addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return endpoint{}, fmt.Errorf("address %q: want unix:///path or host:port", addr)
	}
	config, err := s.load()
	if err != nil {
		return endpoint{}, err
	}
	if config != nil {
		config.ServerName = host
	}
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1" // not left to a resolver
	}
	if ip, _ := netip.ParseAddr(host); config == nil && !s.Insecure && !ip.IsLoopback() {
		return endpoint{}, fmt.Errorf("address %q is beyond loopback: give a certificate, key and CA for mutual TLS, or allow insecure connections explicitly", addr)
	}
	return endpoint{"tcp", net.JoinHostPort(host, port), config}, nil
}

// load returns a configuration fit for either end, or nil if s names no files.
func (s Security) load() (*tls.Config, error) {
	if s.CertFile == "" && s.KeyFile == "" && s.CAFile == "" {
		return nil, nil
	}
	if s.CertFile == "" || s.KeyFile == "" || s.CAFile == "" {
		return nil, fmt.Errorf("mutual TLS needs all of certificate (%q), key (%q) and CA (%q)", s.CertFile, s.KeyFile, s.CAFile)
	}
	cert, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("TLS certificate %s with key %s: %w", s.CertFile, s.KeyFile, err)
	}
	pem, err := os.ReadFile(s.CAFile)
	if err != nil {
		return nil, fmt.Errorf("TLS CA: %w", err)
	}
	authority := x509.NewCertPool()
	if !authority.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("TLS CA: %s holds no PEM certificate", s.CAFile)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS12,
		NextProtos:   []string{"h2"},
		Certificates: []tls.Certificate{cert},
		RootCAs:      authority,
		ClientCAs:    authority,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}, nil
}

// Listen listens on unix:///path or host:port. A socket is for its owner only.
// One that a dead process left behind is replaced; a live one never is.
func Listen(addr string, s Security) (net.Listener, error) {
	e, err := parseEndpoint(addr, s)
	if err != nil {
		return nil, err
	}
	if e.network == "unix" {
		return listenUnix(e.address)
	}
	l, err := net.Listen(e.network, e.address)
	if err == nil && e.tls != nil {
		l = tls.NewListener(l, e.tls)
	}
	return l, err
}

func listenUnix(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	// The lock keeps two processes from both finding the socket stale.
	lock, err := os.OpenFile(path+".lock", os.O_CREATE|os.O_RDONLY|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = lock.Close() }()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return nil, fmt.Errorf("listen on %s: another process is starting there: %w", path, err)
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// Linux gives the file the socket's mode, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var chmod error
		err := c.Control(func(fd uintptr) { chmod = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmod)
	}}
	return config.Listen(context.Background(), "unix", path)
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("listen on %s: it exists and is not a socket", path)
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
		return fmt.Errorf("listen on %s: another process is listening there", path)
	}
	if !errors.Is(err, syscall.ECONNREFUSED) {
		return fmt.Errorf("listen on %s: cannot tell whether it is in use: %w", path, err)
	}
	return os.Remove(path)
}

// Dial returns a gRPC channel to unix:///path or host:port, which connects on
// first use, and never through a proxy.
func Dial(addr string, s Security) (*grpc.ClientConn, error) {
	e, err := parseEndpoint(addr, s)
	if err != nil {
		return nil, err
	}
	authority, creds := "localhost", insecure.NewCredentials()
	if e.tls != nil {
		authority, creds = e.tls.ServerName, credentials.NewTLS(e.tls)
	}
	return grpc.NewClient("passthrough:///target",
		grpc.WithAuthority(authority),
		grpc.WithTransportCredentials(creds),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, e.network, e.address)
		}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)),
		grpc.WithMaxHeaderListSize(maxHeaders),
		grpc.WithStaticStreamWindowSize(flowWindow),
		grpc.WithStaticConnWindowSize(4*flowWindow),
		grpc.WithReadBufferSize(socketBuffer),
		grpc.WithWriteBufferSize(socketBuffer),
	)
}
