package docker_test

import (
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/need"
)

const virtualPlatform = "x86_64-kvm_x86_64-r0"

func TestImage(t *testing.T) {
	h := newHost(t)
	if _, err := h.try(nil, "/usr/bin/python3", "-c", "import click, redis, tabulate"); err != nil {
		need.Missing(t, "the packages python3-click, python3-redis and python3-tabulate")
	}
	old, newer := h.build("1.0.0", runtime.GOARCH), h.build("1.0.1", runtime.GOARCH)
	t.Run("labels", func(t *testing.T) { checkLabels(t, old, runtime.GOARCH) })
	t.Run("pool changes and an upgrade", func(t *testing.T) { testUnderTraffic(host{t, h.dir}, old, newer) })
	t.Run("on an ASIC", func(t *testing.T) { testOnASIC(host{t, h.dir}, old) })
}

func TestImageForTheOtherArchitecture(t *testing.T) {
	if os.Getenv("PRISM_LONG") == "" {
		t.Skip("compiles everything again; set PRISM_LONG=1")
	}
	arch := map[string]string{"amd64": "arm64", "arm64": "amd64"}[runtime.GOARCH]
	checkLabels(t, newHost(t).build("1.0.0", arch), arch)
}

func checkLabels(t *testing.T, i image, arch string) {
	model, err := os.ReadFile("yang/sonic-prism.yang")
	must(t, err)
	if i.Config.Labels["com.azure.sonic.yang-module"] != strings.TrimSpace(string(model)) {
		t.Error("the YANG label is not the model")
	}
	if _, ok := i.Config.Volumes["/run/prism"]; !ok || i.manifest.Package.Version != "1.0.0" || i.Architecture != arch {
		t.Errorf("got volumes %v, version %q and architecture %q", i.Config.Volumes, i.manifest.Package.Version, i.Architecture)
	}
}

func testUnderTraffic(h host, old, newer image) {
	t, ctx, l := h.t, h.t.Context(), h.newLab()
	sw, vip := l.Switch, lab.IPv4.VIP(1)
	h.install(newer, sw, virtualPlatform)
	h.cli(sw, "config prism vip add web %v", vip)
	for _, s := range l.Servers[:4] {
		h.cli(sw, "config prism dip add web %v --name %s", s.Addr(lab.IPv4), s.Name)
	}
	_, err := sw.AwaitPool(ctx, "web", lab.Equal(l.Servers[:4]))
	must(t, err)
	h.docker("healthcheck", "run", "prism")

	replace := func(i image) {
		h.docker("stop", "prism")
		h.docker("rm", "--volumes", "prism")
		h.install(i, sw, virtualPlatform)
		_, err := sw.Await(ctx, "web", func(s lab.Status) bool { return s.Current && s.Agent.Version == i.manifest.Package.Version })
		must(t, err)
	}
	// run makes changes under the full load. It replaces the container with next
	// right after the nth is asked for, or before them all if n is zero.
	changes := l.Changes(lab.IPv4, 54, 1)
	run := func(changes []lab.Change, next image, n int) lab.Report {
		traffic, err := l.Start(ctx, lab.Load{To: vip, Long: 1000, Silent: 200, Rate: 2200, Lifetime: 50 * time.Millisecond})
		must(t, err)
		defer func() {
			if t.Failed() {
				traffic.Stop()
			}
		}()
		if n == 0 {
			replace(next)
		}
		pinned := 0
		for i, c := range changes {
			switch c.Field {
			case "address":
				h.cli(sw, "config prism dip add web %s --name %s", c.Value, c.Server.Name)
			case "weight":
				h.cli(sw, "config prism dip set web %s --weight %s", c.Server.Name, c.Value)
			default:
				h.cli(sw, "config prism dip %s web %s", map[string]string{"up": "enable", "drain": "drain"}[c.Value], c.Server.Name)
			}
			if i+1 == n {
				replace(next)
			}
			status, err := sw.AwaitPool(ctx, "web", c.After)
			must(t, err)
			pinned = max(pinned, status.Agent.MCTEntries)
		}
		if pinned == 0 {
			t.Error("no connection was pinned, so none was at risk")
		}
		report := traffic.Stop()
		t.Logf("%d changes: %v", len(changes), report)
		return report
	}
	if report := run(changes[:50], old, 0); !report.Flawless() {
		t.Errorf("a rollback, then pool changes: %v", report)
	}

	// There are pins now. A SYN that reuses the port of one waits for the agent, and may be sent again.
	if report := run(changes[50:], newer, 2); report.Broken+report.Refused > 0 {
		t.Errorf("upgrade: %v", report)
	}

	dump := h.docker(append([]string{"exec", "--tty", "prism"}, strings.Fields(newer.manifest.Package.DebugDump)...)...)
	if !strings.Contains(dump, "1.0.1") || !strings.Contains(dump, l.Servers[4].Addr(lab.IPv4).String()) {
		t.Errorf("the techsupport dump lacks the version or a server:\n%s", dump)
	}
	if out := h.cli(sw, "show prism connections web"); !strings.Contains(out, l.Client.Addr(lab.IPv4).String()) {
		t.Errorf("the plugin shows no connection of the client:\n%s", out)
	}
}

func testOnASIC(h host, i image) {
	sw := h.newLab().Switch
	h.install(i, sw, "x86_64-mlnx_msn2700-r0")
	_, err := sw.Await(h.t.Context(), "web", func(s lab.Status) bool { return strings.Contains(s.Agent.Reason, "forwards in an ASIC") })
	must(h.t, err)
	if _, err := h.try(nil, h.path("docker"), "healthcheck", "run", "prism"); err == nil {
		h.t.Error("the container is healthy without a target")
	}
	link, err := sw.Netlink.LinkByName("Ethernet0")
	if must(h.t, err); link.Attrs().Xdp != nil && link.Attrs().Xdp.Attached {
		h.t.Error("XDP is attached to a port")
	}
}
