package fleet_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// newFleet makes the switches a, b and c for testdata/ssh.sh, all at version
// 1.0.0, and new.tar with 2.0.0. It then writes files, or removes the empty ones.
func newFleet(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	mock, err := os.ReadFile("testdata/ssh.sh")
	if err != nil {
		t.Fatal(err)
	}
	write := func(name, text string) {
		path := filepath.Join(dir, name)
		_ = os.MkdirAll(filepath.Dir(path), 0o755)
		if err := os.WriteFile(path, []byte(text), 0o755); err != nil {
			t.Fatal(err)
		}
		if text == "" {
			_ = os.Remove(path)
		}
	}
	write("bin/ssh", string(mock))
	write("manifest.json", `[{"RepoTags":["localhost/prism:2.0.0-amd64"]}]`)
	for _, name := range []string{"a", "b", "c"} {
		write(name+"/version", "1.0.0")
		write(name+"/machine", "x86_64")
	}
	for name, text := range files {
		write(name, text)
	}
	if out, err := exec.Command("tar", "-C", dir, "-cf", filepath.Join(dir, "new.tar"), "manifest.json").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return dir
}

func TestRollout(t *testing.T) {
	script, err := filepath.Abs("rollout.sh")
	if err != nil {
		t.Fatal(err)
	}
	type files = map[string]string
	const rolledBack = "a install 2.0.0, b install 2.0.0, b install 1.0.0"
	for _, c := range []struct {
		name, args    string
		files         files
		status        int
		changes, says string
	}{
		{"all", "new.tar a b c", nil, 0, "a install 2.0.0, b install 2.0.0, c install 2.0.0", "All 3 switches run 2.0.0"},
		{"hosts file", "--hosts hosts new.tar", files{"hosts": "\ufeffc # spine\r\n\r\n a\r\n"}, 0, "c install 2.0.0, a install 2.0.0", ""},
		{"dry run", "--dry-run new.tar a b", nil, 0, "", "b: would go from 1.0.0 to 2.0.0"},
		{"resumed", "new.tar a b", files{"a/version": "2.0.0"}, 0, "b install 2.0.0", "a: already runs"},
		{"first install", "new.tar a", files{"a/version": ""}, 0, "a install 2.0.0, a config save --yes", ""},

		{"crashes", "new.tar a b c", files{"b/faults": "crash 2.0.0"}, 1, rolledBack, "b: rolling back: the agent stopped"},
		{"serves fewer VIPs", "new.tar a b c", files{"b/faults": "idle 2.0.0"}, 1, rolledBack, "serves 0 VIPs, and served 1"},
		{"fails the soak", "--soak 2 new.tar b c", files{"b/faults": "flaky 2.0.0"}, 1, "b install 2.0.0, b install 1.0.0", ""},
		{"install refused", "new.tar a b c", files{"b/faults": "refuse 2.0.0"}, 1, "a install 2.0.0", "1 of 3 switches run 2.0.0: a"},
		{"first install crashes", "new.tar a b", files{"a/version": "", "a/faults": "crash 2.0.0"}, 1,
			"a install 2.0.0, a config feature state prism disabled, a detach, a uninstall", "rolled back to no Prism"},
		{"rollback fails", "new.tar a b", files{"a/faults": "crash 2.0.0\nrefuse 1.0.0"}, 3, "a install 2.0.0", "ROLLBACK FAILED"},

		{"unhealthy before", "new.tar a b", files{"a/faults": "crash 1.0.0"}, 1, "", "a: is not healthy now"},
		{"unreachable", "new.tar gone a", nil, 1, "", "gone: cannot be reached"},
		{"other architecture", "new.tar a", files{"a/machine": "aarch64"}, 1, "", "the image is for amd64"},
		{"bad host", "new.tar a b;c", nil, 2, "", "'b;c' is not [user@]host"},
		{"bad tarball", "manifest.json a", nil, 2, "", "not a tarball"},
		{"bad number", "--soak soon new.tar a", nil, 2, "", "--soak needs a whole number"},
	} {
		dir := newFleet(t, c.files) // before any test forks: a script that is open for writing cannot run
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command(script, strings.Fields("--timeout 0 --soak 0 "+c.args)...)
			cmd.Dir, cmd.Env = dir, append(os.Environ(), "FLEET="+dir, "PATH="+dir+"/bin:"+os.Getenv("PATH"))
			out, _ := cmd.CombinedOutput()
			log, _ := os.ReadFile(filepath.Join(dir, "log"))
			changes := strings.ReplaceAll(strings.TrimSpace(string(log)), "\n", ", ")
			if status := cmd.ProcessState.ExitCode(); status != c.status || changes != c.changes || !strings.Contains(string(out), c.says) {
				t.Errorf("got status %d and changes %q, want %d, %q and the words %q in:\n%s", status, changes, c.status, c.changes, c.says, out)
			}
			if left, _ := filepath.Glob(dir + "/*/stage*"); (left != nil) != (c.status == 3) {
				t.Errorf("left on the switches: %q", left)
			}
		})
	}
}
