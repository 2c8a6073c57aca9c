package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Listen is net.Listen inside the namespace. Its connections send no keep-alives.
func (n *Namespace) Listen(network, address string) (l net.Listener, err error) {
	err = n.Do(func() error {
		config := net.ListenConfig{KeepAlive: -1}
		config.SetMultipathTCP(false)
		l, err = config.Listen(context.Background(), network, address)
		return err
	})
	return l, err
}

// Dial is d.DialContext inside the namespace, for a numeric address. The thread
// is there only while it makes the socket, so many can be under way at once.
func (n *Namespace) Dial(ctx context.Context, d net.Dialer, network, address string) (net.Conn, error) {
	runtime.LockOSThread()
	inside := true
	leave := func() {
		// A thread that cannot go back stays locked, and ends with its goroutine.
		if inside && setns(n.home) == nil {
			inside = false
			runtime.UnlockOSThread()
		}
	}
	defer leave()
	if err := setns(n.net); err != nil {
		return nil, fmt.Errorf("enter a namespace: %w", err)
	}
	control := d.Control
	d.Control = func(network, address string, c syscall.RawConn) error {
		leave()
		if control == nil {
			return nil
		}
		return control(network, address, c)
	}
	return d.DialContext(ctx, network, address)
}

// Tap opens a link to read and write whole frames. It reads those of both
// directions, and what comes in only after XDP has passed it.
func (n *Namespace) Tap(name string) (tap *os.File, err error) {
	return n.packetSocket(name, binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}))
}

// Injector is a Tap that only writes, and so costs other traffic nothing.
func (n *Namespace) Injector(name string) (*os.File, error) { return n.packetSocket(name, 0) }

func (n *Namespace) packetSocket(name string, protocol uint16) (socket *os.File, err error) {
	err = n.withLink(name, func(link netlink.Link) error {
		return n.Do(func() error {
			fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				return err
			}
			if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: link.Attrs().Index}); err != nil {
				return errors.Join(err, unix.Close(fd))
			}
			socket = os.NewFile(uintptr(fd), name)
			return nil
		})
	})
	return socket, err
}
