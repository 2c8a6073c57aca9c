package sim

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prism-lb/prism/internal/core"
)

const quickSeeds = 3000

var (
	seeds  = flag.Uint64("seeds", quickSeeds, "how many seeds TestSeeds runs; PRISM_LONG=1 makes it 100000")
	from   = flag.Uint64("from", 0, "the first of them; by default one that the commit decides")
	replay = flag.Uint64("seed", 0, "run this seed alone, and trace it")
)

// windowStart gives each commit seeds of its own, by its files, so that a rebase
// which changes none keeps them. Without git it is the first seed.
func windowStart() uint64 {
	out, _ := exec.Command("git", "rev-parse", "--short=8", "HEAD^{tree}").Output()
	commit, _ := strconv.ParseUint(strings.TrimSpace(string(out)), 16, 64)
	return 1 + commit<<20
}

func TestSeeds(t *testing.T) {
	if *replay != 0 {
		if _, err := Run(*replay, Options{Trace: os.Stdout}); err != nil {
			t.Fatal(err)
		}
		return
	}
	start, count := cmp.Or(*from, windowStart()), *seeds
	if os.Getenv("PRISM_LONG") != "" {
		count = max(count, 100_000)
	}
	total := runSeeds(t, start, count)
	var report strings.Builder
	for _, name := range slices.Sorted(maps.Keys(total)) {
		fmt.Fprintf(&report, "\n%10d %s", total[name], name)
	}
	for _, term := range terms {
		share := 1000 * float64(total["excused: "+term.name]) / float64(total["connections"])
		fmt.Fprintf(&report, "\n%8.3f of 1000 connections, at most %g: %s", share, term.share, term.name)
		if share > term.share && count >= quickSeeds {
			t.Errorf("%q excuses %.3f of 1000 connections, and may excuse %g", term.name, share, term.share)
		}
	}
	t.Logf("%d seeds from %d:%s", count, start, &report)

	checks := []string{"pins", "held SYNs", "writes after a lapse", "choices checked", "changes checked", "closes checked"}
	for _, name := range slices.Concat(names("client", clientKinds), names("change", changeKinds), names("fault", faultKinds), checks) {
		if total[name] == 0 && count >= quickSeeds {
			t.Errorf("no seed had %q", name)
		}
	}
}

// runSeeds plays seeds on every core, and adds up their tallies.
func runSeeds(t *testing.T, start, count uint64) Tally {
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	var (
		workers sync.WaitGroup
		mu      sync.Mutex
		taken   atomic.Uint64
		total   = Tally{}
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := taken.Add(1); n <= count; n = taken.Add(1) {
				seed := start + n - 1
				tally, err := Run(seed, Options{})
				if err != nil {
					t.Errorf("seed %d: %v\nreplay: go test ./internal/dev/sim -run TestSeeds -seed %d", seed, err, seed)
				}
				mu.Lock()
				for name, n := range tally {
					total[name] += n
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	return total
}

func names[F any](class string, kinds []kind[F]) (all []string) {
	for _, k := range kinds {
		all = append(all, class+": "+k.name)
	}
	return all
}

func TestEachSafeguardIsNeeded(t *testing.T) {
	for name, safeguard := range map[string]core.Safeguard{
		"pinning": core.Pinning, "fence": core.Fence, "linger": core.Linger,
		"room check": core.RoomCheck, "pin trap": core.PinTrap, "relearning": core.Relearning,
		"diverting": core.Diverting, "refencing": core.Refencing,
	} {
		t.Run(name, func(t *testing.T) {
			for seed := uint64(1); seed <= quickSeeds; seed++ {
				if _, err := Run(seed, Options{Without: safeguard}); errors.As(err, new(Broken)) || safeguard == core.Diverting && err != nil {
					if _, with := Run(seed, Options{}); with != nil {
						t.Fatalf("seed %d fails with the safeguard too: %v", seed, with)
					}
					t.Logf("seed %d: %v", seed, err)
					return
				}
			}
			t.Error("no run failed without it")
		})
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	for seed := uint64(1); seed <= 10; seed++ {
		var traces [2]strings.Builder
		for i := range traces {
			if _, err := Run(seed, Options{Trace: &traces[i]}); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
		}
		if traces[0].String() != traces[1].String() {
			t.Errorf("seed %d gave two different traces", seed)
		}
	}
}
