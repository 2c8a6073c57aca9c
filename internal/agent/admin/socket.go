package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// maxSocketPath is the longest path that fits a sockaddr_un.
const maxSocketPath = 107

// Listen opens the socket for its owner only. The caller must be the only one
// entitled to path, because a socket left there is removed.
func Listen(path string) (net.Listener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// The file takes the mode that the socket has when it is bound, so it is never open to others.
	lc := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var chmod error
		err := c.Control(func(fd uintptr) { chmod = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmod)
	}}
	l, err := byShortName(path, func(name string) (net.Listener, error) {
		return lc.Listen(context.Background(), "unix", name)
	})
	if err != nil {
		return nil, err
	}
	l.(*net.UnixListener).SetUnlinkOnClose(false) // the short name is no longer valid by then
	return l, nil
}

func dial(ctx context.Context, path string) (net.Conn, error) {
	return byShortName(path, func(name string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", name)
	})
}

// byShortName calls open with a name for path that a unix socket can have,
// however deep its directory lies.
func byShortName[T any](path string, open func(name string) (T, error)) (T, error) {
	if len(path) <= maxSocketPath {
		return open(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return *new(T), err
	}
	defer func() { _ = dir.Close() }()
	return open(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}
