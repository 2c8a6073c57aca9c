package manual_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/need"
	"github.com/prism-lb/prism/pkg/sonic"
)

// switchCommands gives a shell the commands of a SONiC switch.
const switchCommands = `
sudo() { "$@"; }
prism() { timeout 60 "$PRISM" "$@"; }
config() { timeout 60 /usr/bin/python3 "$STANDIN" "$PLUGINS" config "$@"; }
show() { timeout 60 /usr/bin/python3 "$STANDIN" "$PLUGINS" show "$@"; }
sonic-clear() { timeout 60 /usr/bin/python3 "$STANDIN" "$PLUGINS" sonic-clear "$@"; }
redis-cli() { command redis-cli -e -s "$REDIS" "$@"; }
sonic-db-cli() {
	local -A ids=([APPL_DB]=0 [COUNTERS_DB]=2 [CONFIG_DB]=4 [STATE_DB]=6)
	redis-cli -n "${ids[$1]}" "${@:2}"
}
set -e -o pipefail
`

// mockDocker says that the container runs, and executes its commands in place.
const mockDocker = `#!/bin/sh
if [ "$1" = inspect ]; then
	echo true image
	exit
fi
while [ "$1" != prism ]; do shift; done
shift
exec "$@"
`

var (
	// finite matches the commands that end by themselves and touch only the lab.
	finite = regexp.MustCompile(`^(prism (config|show|apply|export|trace|doctor|completion|help|--version)|(config|show|sonic-clear) prism|` +
		`redis-cli -n|sonic-db-cli|grep|head|tail|sort|wc|cat|echo)( |$)`)
	// elsewhere matches a line that names files outside the lab, or never ends.
	elsewhere = regexp.MustCompile(`[ =<>'"](/(etc|var|usr|run|tmp|home|root|host)/|~|\.\./)|\$|--watch|--db-config|SUBSCRIBE|MONITOR|^\S*/`)
	dataFile  = regexp.MustCompile(`^[\w-]+\.(yaml|json)$`)
)

func (e example) runnable() bool {
	return e.whole && !elsewhere.MatchString(e.text) &&
		!slices.ContainsFunc(e.calls, func(words []string) bool { return !finite.MatchString(strings.Join(words, " ")) })
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestExamplesRun(t *testing.T) {
	need.Root(t)
	need.Program(t, "redis-server")
	need.Program(t, "redis-cli")
	if exec.Command("/usr/bin/python3", "-c", "import click, redis, tabulate").Run() != nil {
		need.Missing(t, "the packages python3-click, python3-redis and python3-tabulate")
	}
	bin := t.TempDir()
	for script, output := range map[string]string{"/scripts/build.sh": bin + "/prism", "/docker/cli/bundle.py": bin} {
		if out, err := exec.Command(root+script, output).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	must(t, os.WriteFile(bin+"/docker", []byte(mockDocker), 0o755))
	for name, examples := range pages(t) {
		if examples = slices.DeleteFunc(examples, func(e example) bool { return !e.runnable() }); len(examples) > 0 {
			t.Run(filepath.Base(name), func(t *testing.T) {
				t.Parallel()
				runPage(t, bin, examples)
			})
		}
	}
}

// runPage runs a page's examples in order, on a switch of its own.
func runPage(t *testing.T, bin string, examples []example) {
	ctx := t.Context()
	l, err := lab.New(lab.Options{Servers: 5})
	must(t, err)
	defer l.Close()
	sw := l.Switch
	must(t, sw.StartPrism(ctx, bin+"/prism"))
	if !slices.ContainsFunc(examples, func(e example) bool { return strings.Contains(e.text, "vip add web ") }) {
		must(t, sw.AddVIP(ctx, "web", lab.IPv4.VIP(1), l.Servers[:4]))
		_, err = sw.AwaitPool(ctx, "web", lab.Equal(l.Servers[:4]))
		must(t, err)
	}
	standIn, err := filepath.Abs(root + "/docker/cli/standin/run.py")
	must(t, err)
	dir := t.TempDir()
	for _, e := range examples {
		// A person types more slowly than the agent reacts.
		_, err := sw.Await(ctx, "web", func(s lab.Status) bool { return s.Current })
		must(t, err)
		for _, word := range slices.Concat(e.calls...) {
			if match := dataFile.FindStringSubmatch(word); match != nil && e.files[match[1]] != "" {
				if _, err := os.Stat(filepath.Join(dir, word)); err != nil {
					must(t, os.WriteFile(filepath.Join(dir, word), []byte(e.files[match[1]]), 0o600))
				}
			}
		}
		out, err := sw.Run("/usr/bin/env", "-C", dir, "PATH="+bin+":"+os.Getenv("PATH"), "HOME="+dir, "TMPDIR="+dir,
			"PRISM="+bin+"/prism", "STANDIN="+standIn, "PLUGINS="+bin, "REDIS="+sw.Redis.Socket(sonic.ConfigDB), "PRISM_DB_CONFIG="+sw.Redis.ConfigPath(),
			"bash", "-c", switchCommands+e.text)
		if (err != nil) != e.meantToFail() {
			t.Errorf("%s: %s: %s\n%s", e.where, e.text, map[bool]string{true: "failed", false: "did not fail"}[err != nil], out)
		}
	}
	t.Logf("%d examples ran", len(examples))
}
