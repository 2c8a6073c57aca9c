package sonicvs_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/need"
)

func TestSmokeTestOnTheStandIn(t *testing.T) {
	need.Root(t)
	for _, program := range []string{"redis-server", "redis-cli", "ip", "ethtool", "/usr/bin/python3"} {
		need.Program(t, program)
	}
	if exec.Command("/usr/bin/python3", "-c", "import redis").Run() != nil {
		need.Missing(t, "the package python3-redis")
	}
	prism := filepath.Join(t.TempDir(), "prism")
	if out, err := exec.Command("../scripts/build.sh", prism).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, target := range []string{"xdp", "bmv2"} {
		t.Run(target, func(t *testing.T) {
			if target == "bmv2" {
				need.P4Tool(t, "simple_switch_grpc")
			}
			cmd := exec.Command("./run.sh", "--prism", prism, "--target", target)
			out, err := cmd.CombinedOutput()
			t.Logf("%s", out)
			if err != nil || !strings.Contains(string(out), "PASS on the stand-in") {
				t.Errorf("the smoke test failed: %v", err)
			}
			if _, err := os.Stat("/run/netns/prism-vs" + strconv.Itoa(cmd.Process.Pid) + "-sw"); err == nil {
				t.Error("the switch's namespace was left behind")
			}
		})
	}
}
