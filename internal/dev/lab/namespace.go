package lab

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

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
