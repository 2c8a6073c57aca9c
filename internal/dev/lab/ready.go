package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/rlimit"

	"github.com/prism-lb/prism/internal/dev/bmv2"
)

// Ready names everything that this machine lacks for a lab with Prism in it.
func Ready(onBMv2 bool) error {
	var missing []string
	root := os.Geteuid() == 0
	if !root {
		missing = append(missing, "root (run it with sudo)")
	}
	if _, err := exec.LookPath("redis-server"); err != nil {
		missing = append(missing, "redis-server on PATH (install the redis-server package)")
	}
	if onBMv2 {
		if _, err := exec.LookPath(bmv2.Program); err != nil {
			missing = append(missing, "BMv2's "+bmv2.Program+" on PATH")
		}
	} else if root { // nobody else can ask the kernel
		_ = rlimit.RemoveMemlock() // if that matters, the probe fails
		if err := features.HaveProgramType(ebpf.XDP); err != nil {
			missing = append(missing, fmt.Sprintf("XDP, which takes a kernel with BPF and, in a container, a privileged one (%v)", err))
		}
	}
	if len(missing) > 0 {
		return errors.New("it needs " + strings.Join(missing, ", and "))
	}
	return nil
}
