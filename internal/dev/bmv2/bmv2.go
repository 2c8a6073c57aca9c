// Package bmv2 runs the P4 reference switch, for tests and the demo.
package bmv2

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netns"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
)

// Program is the name that Start looks for on PATH.
const Program = "simple_switch_grpc"

// The ports of prism.p4, as include/constants.p4 has them. Front port n is paired
// with port FixedPorts+n, which leads to the fixed pipeline.
const (
	FixedPorts = 256
	CPUPort    = 510
)

const startTimeout = 30 * time.Second

// Options describe a switch.
type Options struct {
	// Ports has the interface behind each P4 port number.
	Ports map[uint16]string
	// CPUPort is the program's port for packets in and out. Zero is none.
	CPUPort uint16
	// Namespace is the name or path of the network namespace that has the
	// interfaces. Empty is the process's own.
	Namespace string
	// Dir takes the switch's socket, and its output as bmv2.log.
	Dir string
	// DeviceID is 1 if left zero.
	DeviceID uint64
}

// Switch is a running simple_switch_grpc. It does not outlive this process.
type Switch struct {
	socket string
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start returns once the switch listens, with no pipeline yet. It listens on a
// unix socket only, which any network namespace can reach.
func Start(ctx context.Context, o Options) (*Switch, error) {
	if o.Dir == "" {
		return nil, errors.New("BMv2 needs a directory for its socket and log")
	}
	dir, err := filepath.Abs(o.Dir)
	if err != nil {
		return nil, err
	}
	// BMv2 does not choose its socket's mode, so the directory keeps others out.
	s := &Switch{socket: filepath.Join(dir, "bmv2", "p4rt"), exited: make(chan struct{})}
	if err := p4rt.CheckAddress(s.Address(), p4rt.Security{}); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(s.socket), 0o700); err != nil {
		return nil, err
	}
	if s.listening() {
		return nil, fmt.Errorf("another BMv2 is listening on %s", s.socket)
	}
	log, err := os.Create(filepath.Join(dir, "bmv2.log"))
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }()

	s.cmd = exec.Command(Program, o.arguments(s.socket)...)
	s.cmd.Stdout, s.cmd.Stderr = log, log
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	started := make(chan error)
	go s.run(o.Namespace, started)
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start BMv2: %w", err)
	}

	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for !s.listening() {
		select {
		case <-s.exited:
			output, _ := os.ReadFile(log.Name())
			return nil, fmt.Errorf("%s ended with %v: %s", Program, s.cmd.ProcessState, strings.TrimSpace(string(output)))
		case <-ctx.Done():
			s.Stop()
			return nil, fmt.Errorf("wait for %s to listen: %w", Program, ctx.Err())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return s, nil
}

func (o Options) arguments(socket string) []string {
	args := []string{"--no-p4", "--device-id", fmt.Sprint(cmp.Or(o.DeviceID, 1)), "--log-console", "--log-level", "warn"}
	for _, port := range slices.Sorted(maps.Keys(o.Ports)) {
		args = append(args, "--interface", fmt.Sprintf("%d@%s", port, o.Ports[port]))
	}
	args = append(args, "--", "--grpc-server-addr", "unix:"+socket)
	if o.CPUPort != 0 {
		args = append(args, "--cpu-port", fmt.Sprint(o.CPUPort))
	}
	return args
}

// run keeps a thread to itself for the child's whole life: the child inherits
// the thread's namespace, and is killed when the thread ends.
func (s *Switch) run(namespace string, started chan<- error) {
	runtime.LockOSThread()
	if syscall.Gettid() == os.Getpid() {
		// The main thread's namespaces are what /proc/self shows, and it never ends.
		defer runtime.UnlockOSThread()
		go s.run(namespace, started)
		<-s.exited
		return
	}
	defer close(s.exited)
	err := enter(namespace)
	if err == nil {
		err = s.cmd.Start()
	}
	started <- err
	if err == nil {
		_ = s.cmd.Wait() // its status is in ProcessState
	}
}

func enter(namespace string) error {
	if namespace == "" {
		return nil
	}
	if !filepath.IsAbs(namespace) {
		namespace = filepath.Join("/run/netns", namespace)
	}
	handle, err := netns.GetFromPath(namespace)
	if err != nil {
		return fmt.Errorf("namespace %s: %w", namespace, err)
	}
	if err := errors.Join(netns.Set(handle), handle.Close()); err != nil {
		return fmt.Errorf("enter namespace %s: %w", namespace, err)
	}
	// BMv2 reads its ports' state in /sys, which shows the namespace that mounted it.
	if err := syscall.Unshare(syscall.CLONE_NEWNS); err != nil {
		return fmt.Errorf("make a mount namespace: %w", err)
	}
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("keep mounts from spreading: %w", err)
	}
	if err := syscall.Mount("sysfs", "/sys", "sysfs", syscall.MS_RDONLY, ""); err != nil {
		return fmt.Errorf("mount /sys: %w", err)
	}
	return nil
}

func (s *Switch) listening() bool {
	conn, err := net.Dial("unix", s.socket)
	return err == nil && conn.Close() == nil
}

// Address is where the switch serves P4Runtime.
func (s *Switch) Address() string { return "unix://" + s.socket }

// PID is the switch's process id.
func (s *Switch) PID() int { return s.cmd.Process.Pid }

// Stop kills the switch and waits for it. It may be called again.
func (s *Switch) Stop() {
	_ = s.cmd.Process.Kill() // fails only if it has ended
	<-s.exited
}
