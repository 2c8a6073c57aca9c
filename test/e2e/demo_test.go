package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/bmv2"
	"github.com/prism-lb/prism/internal/dev/need"
)

// demo is a run of `prism demo` with a temporary directory of its own, which also
// marks every process that it starts.
type demo struct {
	*exec.Cmd
	t      *testing.T
	temp   string
	stdout io.ReadCloser
	stderr bytes.Buffer
}

func startDemo(t *testing.T, without core.Safeguard, args ...string) *demo {
	t.Helper()
	need.Root(t)
	need.Program(t, "redis-server")
	busy.reserve(t)
	temp, err := os.MkdirTemp("", "demo") // that of t is too long for a socket
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(temp) })
	d := &demo{Cmd: exec.CommandContext(t.Context(), prism, append([]string{"demo"}, args...)...), t: t, temp: temp}
	d.Env = append(os.Environ(), "TMPDIR="+temp, fmt.Sprintf("%s=%d", withoutVar, without))
	d.SysProcAttr, d.Stderr = &syscall.SysProcAttr{Setpgid: true}, &d.stderr
	d.stdout, err = d.StdoutPipe()
	must(t, err)
	must(t, d.Start())
	return d
}

func (d *demo) readUntil(text string) {
	d.t.Helper()
	for lines := bufio.NewScanner(d.stdout); lines.Scan(); {
		if strings.Contains(lines.Text(), text) {
			return
		}
	}
	d.t.Fatalf("the demo ended before %q: %v: %s", text, d.Wait(), &d.stderr)
}

// end waits for the demo, checks its exit code and that it left nothing, and returns its output.
func (d *demo) end(code int) string {
	d.t.Helper()
	out, _ := io.ReadAll(d.stdout) // the test may have closed it
	if err := d.Wait(); d.ProcessState.ExitCode() != code {
		d.t.Errorf("the demo ended with %v, not %d:\n%s%s", err, code, out, &d.stderr)
	}
	if files, _ := os.ReadDir(d.temp); len(files) > 0 {
		d.t.Errorf("it left %v", files)
	}
	if left := d.processes(); len(left) > 0 {
		d.t.Errorf("it left the processes %v", left)
	}
	return string(out)
}

// processes finds the demo's children. Its namespaces, and all in them, last no longer than they do.
func (d *demo) processes() (found []string) {
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		if command, _ := os.ReadFile(dir + "/cmdline"); bytes.Contains(command, []byte(d.temp)) {
			found = append(found, dir)
		} else if cwd, _ := os.Readlink(dir + "/cwd"); strings.HasPrefix(cwd, d.temp) { // Redis rewrites its command line
			found = append(found, dir)
		}
	}
	return found
}

func TestDemo(t *testing.T) {
	t.Parallel()
	for _, target := range []string{"xdp", "bmv2"} {
		t.Run(target, func(t *testing.T) {
			if target == "bmv2" {
				need.P4Tool(t, bmv2.Program)
			}
			out := startDemo(t, 0, "--seconds", "6", "--target", target).end(0)
			for _, pattern := range []string{
				`(?m)^Prism on \w+: 0 broken and 0 refused`, `(?m)^Linux resilient ECMP: [1-9]\d* broken`, `s2=0/[1-9].* SCT=[1-9]\d* MCT=[1-9]`,
			} {
				if !regexp.MustCompile(pattern).MatchString(out) {
					t.Errorf("nothing matches %s in:\n%s", pattern, out)
				}
			}
			if strings.Contains(out, "\x1b") {
				t.Error("it wrote escape sequences to a pipe")
			}
		})
	}
}

func TestDemoFailsWhenPrismBreaksAConnection(t *testing.T) {
	d := startDemo(t, core.Pinning, "--seconds", "2")
	d.end(1)
	mentions(t, "the error", d.stderr.String(), "broken")
}

func TestDemoLeavesNothingOnCtrlC(t *testing.T) {
	t.Parallel()
	// Each lasts for long enough that its part of the demo cannot end before the signal.
	for name, c := range map[string]struct{ moment, seconds string }{
		"starting": {"Real TCP", "60"}, "on Prism": {"add s5", "16"}, "on ECMP": {"resilient ECMP", "10"},
	} {
		t.Run(name, func(t *testing.T) {
			d := startDemo(t, 0, "--seconds", c.seconds)
			if d.readUntil(c.moment); name == "on Prism" && len(d.processes()) != 3 {
				t.Errorf("of Redis, switch and agent, the test finds %v", d.processes())
			}
			must(t, syscall.Kill(-d.Process.Pid, syscall.SIGINT)) // to the group, as a terminal sends it
			d.end(130)
		})
	}
}

func TestDemoLeavesNothingOnAClosedPipe(t *testing.T) {
	d := startDemo(t, 0, "--seconds", "60")
	d.readUntil("Prism on XDP")
	must(t, d.stdout.Close())
	d.end(1)
}

func TestDemosChildrenDieWithIt(t *testing.T) {
	d := startDemo(t, 0, "--seconds", "60")
	d.readUntil("Prism on XDP")
	must(t, d.Process.Kill())
	_ = d.Wait() // it was killed
	for deadline := time.Now().Add(time.Minute); len(d.processes()) > 0; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it left the processes %v", d.processes())
		}
	}
}

func TestDemoSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	cmd := exec.Command("/proc/self/exe", "demo") // nobody need not be able to reach the binary by its path
	cmd.Env = append(os.Environ(), "PATH=/nowhere")
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	out, err := cmd.CombinedOutput()
	if mentions(t, "the error", string(out), "root", "redis-server"); err == nil {
		t.Error("the demo succeeded")
	}
}

// Root without its capabilities is what an ordinary container has.
func TestDemoSaysThatXDPIsMissing(t *testing.T) {
	t.Parallel()
	need.Root(t)
	need.Program(t, "redis-server")
	out, err := exec.Command(need.Program(t, "setpriv"), "--bounding-set=-all", "--inh-caps=-all", prism, "demo").CombinedOutput()
	if mentions(t, "the error", string(out), "needs XDP", "privileged", "not permitted"); err == nil {
		t.Error("the demo succeeded")
	}
}
