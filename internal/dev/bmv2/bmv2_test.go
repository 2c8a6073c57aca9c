package bmv2

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/prism-lb/prism/internal/dev/need"
)

func TestStartInNamespace(t *testing.T) {
	need.P4Tool(t, Program)
	need.Root(t)
	ip := func(args ...string) {
		if out, err := exec.Command(need.Program(t, "ip"), args...).CombinedOutput(); err != nil {
			t.Fatalf("ip %v: %v: %s", args, err, out)
		}
	}
	name := fmt.Sprint("prism-bmv2-", os.Getpid())
	ip("netns", "add", name)
	defer ip("netns", "del", name)
	ip("-n", name, "link", "add", "front0", "up", "type", "veth", "peer", "name", "wire0")

	o := Options{Ports: map[uint16]string{1: "front0"}, Namespace: name, Dir: t.TempDir()}
	s, err := Start(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Stop()
	if _, err := os.Stat(fmt.Sprintf("/proc/%d/root/sys/class/net/front0", s.PID())); err != nil {
		t.Errorf("the switch does not see its port: %v", err)
	}
	if _, err := os.Stat("/sys/class/net/front0"); err == nil {
		t.Error("the switch's /sys has replaced ours")
	}
	if _, err := Start(t.Context(), o); err == nil || !strings.Contains(err.Error(), "another BMv2") {
		t.Errorf("a second switch in the directory: %v", err)
	}
	s.Stop()
	if err := syscall.Kill(s.PID(), 0); err == nil {
		t.Error("the switch has outlived Stop")
	}
}
