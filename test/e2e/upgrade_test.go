package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/need"
)

// releaseCommit is the first release, which every later build must be able to replace.
const releaseCommit = "cdf0b4c"

// release returns the path of the release's binary. A checkout may lack the
// history to build it from, so even CI skips the test then.
func release(t *testing.T) string {
	t.Helper()
	if out, err := git("cat-file", "-e", releaseCommit+"^{commit}").CombinedOutput(); err != nil {
		t.Skipf("needs git, and a checkout whose history has commit %s: %v: %s", releaseCommit, err, bytes.TrimSpace(out))
	}
	need.Program(t, "tar")
	binary, err := buildRelease()
	must(t, err)
	return binary
}

func git(args ...string) *exec.Cmd {
	return exec.Command("git", append([]string{"-C", "../.."}, args...)...)
}

// buildRelease keeps the binary in the user's cache, because Go's own cache does
// not serve a source that is unpacked in a new place each time.
var buildRelease = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	binary := filepath.Join(cache, "prism", "release-"+releaseCommit)
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}
	if err := os.MkdirAll(filepath.Dir(binary), 0o700); err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(filepath.Dir(binary), "source-")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	archive := filepath.Join(dir, "source.tar")
	for _, cmd := range []*exec.Cmd{
		git("archive", "--output", archive, releaseCommit),
		exec.Command("tar", "-C", dir, "-xf", archive),
		exec.Command("go", "-C", dir, "build", "-buildvcs=false", "-ldflags=-s -w", "-o", "prism", "./cmd/prism"),
	} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w: %s", cmd, err, out)
		}
	}
	return binary, os.Rename(filepath.Join(dir, "prism"), binary)
})

// replaceAgent stops the agent as a service manager does, and starts another binary in its place.
func (r *rig) replaceAgent(binary string) {
	r.t.Helper()
	must(r.t, r.Switch.Agent.Stop())
	r.agentBinary = binary
	r.startAgent()
	r.awaitAgent()
}

// replacePlane does the same for `prism switch`, and waits until the agent has the new one.
func (r *rig) replacePlane(binary string) {
	r.t.Helper()
	connections := func() int { return strings.Count(r.Switch.Log("agent"), "connected to") }
	before := connections()
	must(r.t, r.Switch.Plane.Stop())
	r.planeBinary = binary
	r.startPlane()
	r.eventually("the agent to connect again", func() bool { return connections() > before })
}

// A replacement swaps one of Prism's processes for that of another build.
type replacement struct {
	name string
	do   func()
	// unavailable is what the agent should then say that the switch lacks. The release says nothing.
	unavailable string
}

// manyPins makes every change pin connections. By default the bins that move are the empty ones.
var manyPins = []string{"bins", "100", "bin_selection", "random"}

// replaceUnderTraffic makes each replacement under busy and silent connections,
// some of them pinned, and changes the pool after each. With the default
// idle_timeout a bin that had to be relearned would not move within the test.
func (r *rig) replaceUnderTraffic(steps []replacement) {
	r.t.Helper()
	traffic := []*lab.Traffic{r.run(lab.Load{Long: 100, Interval: 50 * time.Millisecond, Silent: 200, Rate: 100, Lifetime: 200 * time.Millisecond})}
	changes := r.Changes(r.family, 1+len(steps), 11)
	r.change(changes[0])
	for i, step := range steps {
		before := r.await("some pins", func(s lab.Status) bool { return s.Agent.MCTEntries > 0 })
		step.do()
		traffic = append(traffic, r.run(lab.Load{Silent: 50}))
		r.change(changes[1+i])
		s := r.await("the features to be reported", func(s lab.Status) bool { return s.Agent.Unavailable == step.unavailable })
		r.t.Logf("%s: %d pins before, and %d after a change", step.name, before.Agent.MCTEntries, s.Agent.MCTEntries)
		if s.SCT.IncompleteBins > 0 || s.Agent.LostEvents > 0 || s.Agent.WriteErrors > 0 {
			r.t.Fatalf("%s: something was lost or refused: %+v", step.name, s)
		}
	}
	for _, each := range traffic {
		r.unbroken(each)
	}
}

func TestUpgradeAndRollback(t *testing.T) {
	r := start(t, setup{cost: busy, released: true, embedded: true, vip: manyPins})
	r.replaceUnderTraffic([]replacement{
		{name: "upgrade", do: func() { r.replaceAgent(prism) }},
		{name: "rollback", do: func() { r.replaceAgent(release(t)) }},
		{name: "second upgrade", do: func() { r.replaceAgent(prism) }},
	})
}

func TestUpgradeAndRollbackOfASeparateSwitch(t *testing.T) {
	r := start(t, setup{cost: busy, released: true, vip: manyPins})
	r.replaceUnderTraffic([]replacement{
		{name: "this agent on the released switch", do: func() { r.replaceAgent(prism) }, unavailable: "divert,lease"},
		{name: "this agent on this switch", do: func() { r.replacePlane(prism) }},
		{name: "the released agent on this switch", do: func() { r.replaceAgent(release(t)) }},
		{name: "the released agent on the released switch", do: func() { r.replacePlane(release(t)) }},
	})
}

// An agent that is killed leaves its holds, and a lease that the release knows nothing of.
func TestRollbackAfterAKillWhileDiverting(t *testing.T) {
	need.Root(t)
	released := release(t)
	t.Parallel()
	for _, embedded := range []bool{false, true} {
		t.Run(fmt.Sprint("embedded=", embedded), func(t *testing.T) {
			r := start(t, setup{embedded: embedded, vip: []string{"bins", "100"}})
			traffic := []*lab.Traffic{r.run(lab.Load{Long: 100, Interval: keepsTerms.Interval})}
			r.loseState()
			r.divert("s1")
			traffic = append(traffic, r.run(lab.Load{Long: 100, Interval: keepsTerms.Interval}))
			r.Switch.Agent.Kill()
			traffic = append(traffic, r.run(lab.Load{Long: 100, Interval: keepsTerms.Interval}))

			r.set(webKey, relearnSoon...)
			r.agentBinary = released
			r.startAgent()
			r.awaitAgent()
			r.awaitPool(lab.Equal(r.Servers[1:4]))
			for _, each := range traffic {
				r.unbroken(each)
			}
		})
	}
}

func TestUntrackedBinsWaitOnTheReleasedSwitch(t *testing.T) {
	r := newRig(t, setup{released: true, vip: []string{"bins", "100"}})
	r.agentBinary = prism
	r.deploy()
	r.awaitPool(lab.Equal(r.Servers[:4]))
	traffic := r.run(keepsTerms)
	r.loseState()
	r.set(r.Servers[0].Key(web), "admin_status", "drain")
	s := r.await("the update to wait", func(s lab.Status) bool { return s.VIP.Status == "waiting" })
	if t.Log(s.VIP.Reason); s.Update.BinsDiverted > 0 || s.Update.BinsLeft != 25 {
		t.Errorf("s1's 25 bins should wait: %+v", s.Update)
	}
	r.awaitLog("agent", "cannot divert")

	r.set(webKey, "relearn_timeout", "3")
	r.awaitPool(lab.Equal(r.Servers[1:4]))
	r.flawless(traffic)
}
