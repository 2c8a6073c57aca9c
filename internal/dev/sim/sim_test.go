package sim

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/core"
)

const quickSeeds = 300

var (
	seeds  = flag.Uint64("seeds", quickSeeds, "how many seeds TestSeeds runs; PRISM_LONG=1 makes it 10000")
	from   = flag.Uint64("from", 1, "the first of them")
	replay = flag.Uint64("seed", 0, "run this seed alone, and trace it")
)

func TestSeeds(t *testing.T) {
	if *replay != 0 {
		if _, err := Run(*replay, Options{Trace: os.Stdout}); err != nil {
			t.Fatal(err)
		}
		return
	}
	count := *seeds
	if os.Getenv("PRISM_LONG") != "" {
		count = max(count, 10000)
	}
	total := Tally{}
	for seed := *from; seed < *from+count; seed++ {
		tally, err := Run(seed, Options{})
		if err != nil {
			t.Errorf("seed %d: %v\nreplay: go test ./internal/dev/sim -run TestSeeds -seed %d", seed, err, seed)
		}
		for name, n := range tally {
			total[name] += n
		}
	}
	var report strings.Builder
	for _, name := range slices.Sorted(maps.Keys(total)) {
		fmt.Fprintf(&report, "\n%10d %s", total[name], name)
	}
	t.Logf("%d seeds:%s", count, &report)

	if count >= quickSeeds {
		for _, name := range slices.Concat(names("client", clientKinds), names("change", changeKinds), names("fault", faultKinds), []string{"pins", "held SYNs"}) {
			if total[name] == 0 {
				t.Errorf("no seed had %q", name)
			}
		}
	}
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
	} {
		t.Run(name, func(t *testing.T) {
			for seed := uint64(1); seed <= quickSeeds; seed++ {
				if _, err := Run(seed, Options{Without: safeguard}); errors.As(err, new(Broken)) {
					if _, with := Run(seed, Options{}); with != nil {
						t.Fatalf("seed %d fails with the safeguard too: %v", seed, with)
					}
					t.Logf("seed %d: %v", seed, err)
					return
				}
			}
			t.Error("no connection broke without it")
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
