package pipetest

import (
	"errors"
	"log"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"

	"github.com/prism-lb/prism/internal/dev/need"
)

const isolatedVariable = "PRISM_TEST_ISOLATED"

// Main is a TestMain. As root it runs the tests in a new network namespace, which
// the whole process must be in, because the XDP plane has goroutines.
func Main(m *testing.M) {
	if os.Getenv(isolatedVariable) == "" && os.Geteuid() == 0 {
		runtime.LockOSThread() // Pdeathsig watches the thread
		cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
		cmd.Env = append(os.Environ(), isolatedVariable+"=1")
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
		if err := cmd.Run(); err == nil || errors.As(err, new(*exec.ExitError)) {
			os.Exit(cmd.ProcessState.ExitCode())
		}
	} else if os.Getenv(isolatedVariable) != "" {
		// BMv2 looks for its links in /sys, which shows the namespace that mounted it.
		if err := syscall.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
			log.Printf("mount the namespace's own /sys: %v", err)
		}
	}
	m.Run()
}

// Isolated requires the namespace that Main makes, and keeps its links silent.
func Isolated(t testing.TB) {
	t.Helper()
	need.Root(t)
	if os.Getenv(isolatedVariable) == "" {
		need.Missing(t, "the right to make a network namespace")
	}
	if err := os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0); !os.IsNotExist(err) {
		Must(t, err)
	}
}
