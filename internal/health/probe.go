package health

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"

	"github.com/prism-lb/prism/pkg/config"
)

// maxResponse is how much of an HTTP response is read, headers included.
const maxResponse = 64 << 10

var errNotHTTP = errors.New("the answer is not HTTP")

// ask puts the question once, on a connection of its own.
func (p Probe) ask(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	dialer := net.Dialer{KeepAlive: -1}
	conn, err := dialer.DialContext(ctx, "tcp", p.Addr.String())
	if err != nil {
		return err
	}
	defer func() {
		// A reset leaves no socket in TIME_WAIT, of which thousands of probes a
		// second would keep hundreds of thousands.
		_ = conn.(*net.TCPConn).SetLinger(0)
		_ = conn.Close()
	}()
	if p.Kind == config.HealthTCP {
		return nil
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err = p.get(conn); err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

// get requests the path, and wants a status from 200 to 399. It follows no redirect.
func (p Probe) get(conn net.Conn) error {
	if p.Kind == config.HealthHTTPS {
		// Servers are known by address, which their certificates seldom name, and a
		// probe sends nothing secret.
		secure := tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
		if err := secure.Handshake(); err != nil {
			return fmt.Errorf("TLS handshake: %w", cause(err))
		}
		conn = secure
	}
	request, err := http.NewRequest(http.MethodGet, "http://"+p.Addr.String()+p.Path, nil)
	if err != nil {
		return err
	}
	request.Close = true
	request.Header.Set("User-Agent", "prism-health-check")
	if err := request.Write(conn); err != nil {
		return err
	}
	reader := bufio.NewReader(io.LimitReader(conn, maxResponse))
	for {
		response, err := http.ReadResponse(reader, request)
		var errno syscall.Errno
		switch {
		case errors.As(err, &errno):
			return errno
		case errors.Is(err, io.ErrUnexpectedEOF):
			return errors.New("closed without a whole answer")
		case err != nil:
			return errNotHTTP // err quotes the server's bytes, which differ from probe to probe
		case response.StatusCode/100 == 1:
			continue
		}
		// Taking the body spares the server a failed write. Only the status counts.
		_, _ = io.Copy(io.Discard, response.Body)
		if response.StatusCode/100 != 2 && response.StatusCode/100 != 3 {
			return fmt.Errorf("status %d", response.StatusCode)
		}
		return nil
	}
}

// reason words a failure. The same fault gives the same words every time.
func (p Probe) reason(err error) string {
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("no answer in %v", p.Timeout)
	}
	return fmt.Sprintf("%s probe of %v%s: %v", p.Kind, p.Addr, p.Path, cause(err))
}

// cause strips the socket's addresses from a system call's error.
func cause(err error) error {
	var errno syscall.Errno
	if errors.As(err, &errno) {
		return errno
	}
	return err
}

// ourFault reports whether this machine was too short of something to ask,
// which says nothing about the server.
func ourFault(err error) bool {
	switch cause(err) {
	case syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRINUSE:
		return true
	}
	return false
}
