package docker_test

import (
	"archive/tar"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/need"
)

// host plays the part of a SONiC switch's operating system. Its `docker` is
// podman with a store of its own, and its root directory is dir.
type host struct {
	t   *testing.T
	dir string
}

func newHost(t *testing.T) host {
	need.Root(t)
	need.Program(t, "redis-server")
	podman, runc := need.Program(t, "podman"), need.Program(t, "runc")
	dir, err := os.MkdirTemp("", "prism-") // podman refuses the long paths of t.TempDir
	must(t, err)
	h := host{t, dir}
	script := fmt.Sprintf("#!/bin/sh\nexec %s --runtime %s --root '%[3]s/store' --runroot '%[3]s/podman' --tmpdir '%[3]s/podman' "+
		"--storage-driver vfs --cgroup-manager cgroupfs --events-backend none \"$@\"\n", podman, runc, dir)
	must(t, os.WriteFile(h.path("docker"), []byte(script), 0o755))
	t.Cleanup(func() {
		// When a container ends, podman tidies its store in the background.
		for deadline := time.Now().Add(time.Minute); inUse(dir) && time.Now().Before(deadline); {
			time.Sleep(50 * time.Millisecond)
		}
		must(t, os.RemoveAll(dir))
	})
	return h
}

// inUse reports whether any process has dir on its command line.
func inUse(dir string) bool {
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	return slices.ContainsFunc(paths, func(path string) bool {
		line, _ := os.ReadFile(path) // the process may have ended
		return strings.Contains(string(line), dir)
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (h host) path(name string) string { return filepath.Join(h.dir, name) }

func (h host) try(env []string, name string, args ...string) (string, error) {
	cmd := exec.Command(name, args...)
	cmd.Env = append(append(os.Environ(), "PATH="+h.dir+":"+os.Getenv("PATH"), "PYTHONDONTWRITEBYTECODE=1"), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %s: %w\n%s", name, strings.Join(args, " "), err, out)
	}
	return string(out), err
}

func (h host) docker(args ...string) string {
	h.t.Helper()
	out, err := h.try(nil, h.path("docker"), args...)
	must(h.t, err)
	return out
}

// image is what the package manager reads from a tarball.
type image struct {
	tag          string
	Architecture string
	Config       struct {
		Labels  map[string]string
		Volumes map[string]struct{}
	}
	manifest struct {
		Package struct {
			Version   string
			DebugDump string `json:"debug-dump"`
		}
		Container struct {
			Privileged bool
			Volumes    []string
		}
		CLI struct{ Config, Show, Clear string }
	}
}

// build makes a tarball, which build.sh refuses at 40 MB, and loads the image from it.
func (h host) build(version, arch string) image {
	h.t.Helper()
	_, err := h.try([]string{"VERSION=" + version, "DIST=" + h.dir, "CONTAINER_ENGINE=" + h.path("docker")}, "./build.sh", arch)
	must(h.t, err)
	tarball := h.path("prism-" + version + "-" + arch + ".tar")
	var index []struct {
		Config   string
		RepoTags []string
	}
	readJSON(h.t, tarball, "manifest.json", &index)
	i := image{tag: index[0].RepoTags[0]}
	readJSON(h.t, tarball, index[0].Config, &i)
	must(h.t, json.Unmarshal([]byte(i.Config.Labels["com.azure.sonic.manifest"]), &i.manifest))
	h.docker("rmi", i.tag)
	h.docker("load", "--input", tarball)
	return i
}

func readJSON(t *testing.T, tarball, name string, v any) {
	file, err := os.Open(tarball)
	must(t, err)
	defer func() { _ = file.Close() }()
	for archive := tar.NewReader(file); ; {
		header, err := archive.Next()
		if err == io.EOF {
			t.Fatalf("%s has no %s", tarball, name)
		}
		if must(t, err); header.Name == name {
			must(t, json.NewDecoder(archive).Decode(v))
			return
		}
	}
}

// newLab returns a network whose switch has Redis where a container will find it.
func (h host) newLab() *lab.Lab {
	l, err := lab.New(lab.Options{Servers: 5})
	must(h.t, err)
	h.t.Cleanup(l.Close)
	must(h.t, l.Switch.StartRedis(h.t.Context(), localredis.Options{Dir: h.path("var/run/redis"), SeenAs: "/var/run/redis"}))
	must(h.t, l.Switch.PublishRoutes(h.t.Context()))
	h.t.Cleanup(func() {
		if h.t.Failed() {
			log, _ := h.try(nil, h.path("docker"), "logs", "--tail", "40", "prism")
			h.t.Logf("the container's log:\n%s", log)
		}
		h.docker("rm", "--force", "--ignore", "--time", "0", "prism")
	})
	return l
}

// install creates the container as SONiC does, from the image's manifest, copies
// the plugins out of it, and starts it.
func (h host) install(i image, sw *lab.Switch, platform string) {
	h.t.Helper()
	args := []string{"create", "--name", "prism", "--tty", "--uts", "host", "--network", "ns:" + sw.Path(),
		"--env", "RUNTIME_OWNER=local", "--env", "SYSLOG_TARGET_IP=127.0.0.1", "--env", "PLATFORM=" + platform,
		// podman's own limits may be above those that this machine allows.
		"--ulimit", "nofile=1024:1024", "--ulimit", "nproc=4096:4096"}
	if i.manifest.Container.Privileged {
		args = append(args, "--privileged")
	}
	for _, volume := range append([]string{"/var/run/redis:/var/run/redis:rw"}, i.manifest.Container.Volumes...) {
		source, _, _ := strings.Cut(volume, ":")
		must(h.t, os.MkdirAll(h.path(source), 0o755)) // as Docker does
		args = append(args, "--volume", h.dir+volume)
	}
	h.docker(append(args, i.tag)...)
	must(h.t, os.MkdirAll(h.path("plugins"), 0o755))
	for _, plugin := range []string{i.manifest.CLI.Config, i.manifest.CLI.Show, i.manifest.CLI.Clear} {
		h.docker("cp", "prism:"+plugin, h.path("plugins"))
	}
	h.docker("start", "prism")
}

// cli runs a line such as "show prism vips", through the installed plugins.
func (h host) cli(sw *lab.Switch, format string, a ...any) string {
	h.t.Helper()
	args := append([]string{"cli/standin/run.py", h.path("plugins")}, strings.Fields(fmt.Sprintf(format, a...))...)
	out, err := h.try([]string{"PRISM_DB_CONFIG=" + sw.Redis.ConfigPath()}, "/usr/bin/python3", args...)
	must(h.t, err)
	return out
}
