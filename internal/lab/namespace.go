package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Namespace is a network namespace. It has no name: only this process and its
// children keep it alive, with its links and the programs attached to them.
type Namespace struct {
	// Netlink edits the namespace's links, addresses and routes.
	Netlink *netlink.Handle

	net      *os.File
	home     *os.File // the network namespace of this process
	children children
}

func newNamespace() (*Namespace, error) {
	n := new(Namespace)
	err := onSpareThread(func() (err error) {
		if n.home, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		if n.net, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		n.close()
		return nil, fmt.Errorf("make a namespace: %w", err)
	}
	return n, nil
}

// onSpareThread runs f on a thread that ends with it, so f may move the thread anywhere.
func onSpareThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- f()
			return
		}
		// The main thread cannot end, and /proc/self shows its namespace.
		defer runtime.UnlockOSThread()
		done <- onSpareThread(f)
	}()
	return <-done
}

// Path names the network namespace to other programs, such as nsenter or a container runtime.
func (n *Namespace) Path() string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.net.Fd())
}

// Do runs f inside the namespace. Sockets that f opens stay in it, but
// goroutines that f starts run outside.
func (n *Namespace) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := setns(n.net); err != nil {
			return fmt.Errorf("enter a namespace: %w", err)
		}
		return f()
	})
}

func setns(f *os.File) error { return unix.Setns(int(f.Fd()), unix.CLONE_NEWNET) }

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

// Sysctl applies settings such as "net.ipv4.ip_forward=1".
func (n *Namespace) Sysctl(settings ...string) error {
	return n.Do(func() error {
		for _, setting := range settings {
			name, value, _ := strings.Cut(setting, "=")
			if err := os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0); err != nil {
				return err
			}
		}
		return nil
	})
}

// Counters returns the kernel's protocol counters under nstat's names, such as
// TcpOutRsts and TcpExtTCPSynRetrans.
func (n *Namespace) Counters() (map[string]int, error) {
	counters := map[string]int{}
	return counters, n.Do(func() error {
		for _, file := range []string{"snmp", "netstat"} {
			text, err := os.ReadFile("/proc/thread-self/net/" + file)
			if err != nil {
				return err
			}
			lines := strings.Split(string(text), "\n")
			for i := 0; i+1 < len(lines); i += 2 { // a line of names, then one of values
				names, values := strings.Fields(lines[i]), strings.Fields(lines[i+1])
				for j := 1; j < min(len(names), len(values)); j++ {
					if v, err := strconv.Atoi(values[j]); err == nil {
						counters[strings.TrimSuffix(names[0], ":")+names[j]] = v
					}
				}
			}
		}
		return nil
	})
}

func (n *Namespace) close() {
	n.children.kill()
	if n.Netlink != nil {
		n.Netlink.Close()
	}
	for _, f := range []*os.File{n.net, n.home} {
		_ = f.Close() // nil if the namespace was never finished
	}
}
