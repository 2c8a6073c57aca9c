package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A difference must be there in every one of looks, lookGap apart: a write that
// is in flight makes one too.
const (
	looks   = 3
	lookGap = 100 * time.Millisecond
)

// tables compares what the core believes with what the target holds.
func (a Agent) tables(ctx context.Context) []admin.Finding {
	c := &check{name: "tables"}
	var lasting map[string]bool
	for look := range looks {
		found, err := a.differences(ctx)
		if err != nil {
			c.fail("cannot read the target's tables: "+err.Error(), "check the target, and run doctor again")
			return c.findings
		}
		if look == 0 {
			lasting = found
		}
		if maps.DeleteFunc(lasting, func(d string, _ bool) bool { return !found[d] }); len(lasting) == 0 {
			break
		}
		time.Sleep(lookGap)
	}
	for _, difference := range slices.Sorted(maps.Keys(lasting)) {
		c.fail(difference, "stop whatever else writes to the target, then restart the agent: it adopts the tables and puts them right")
	}
	return c.result("the target holds what the agent believes")
}

func (a Agent) differences(ctx context.Context) (map[string]bool, error) {
	held, err := a.Target.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	believed, err := a.Installed()
	if err != nil {
		return nil, err
	}
	found := map[string]bool{}
	compare(found, held.VIPs, believed.VIPs)
	compare(found, held.Returns, believed.Returns)
	compare(found, held.Exempts, believed.Exempts)
	compare(found, held.Bins, believed.Bins)
	compare(found, held.Pins, believed.Pins)
	compare(found, held.DIPs, believed.DIPs)
	return found, nil
}

func compare[T interface {
	pipeline.Entry
	comparable
}](found map[string]bool, held, believed []T) {
	balance := make(map[T]int, len(held))
	for _, e := range held {
		balance[e]++
	}
	for _, e := range believed {
		balance[e]--
	}
	for e, n := range balance {
		if n == 0 {
			continue
		}
		entry := strings.TrimPrefix(fmt.Sprintf("%T %+v", e, e), "pipeline.")
		if n > 0 {
			found[entry+" is in the target, and the agent did not put it there"] = true
		} else {
			found[entry+" is missing from the target"] = true
		}
	}
}
