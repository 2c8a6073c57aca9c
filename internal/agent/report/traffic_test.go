package report

import (
	"testing"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

func TestTrafficFollowsNamesNotIDs(t *testing.T) {
	var traffic Traffic
	for _, step := range []struct {
		why     string
		name    string
		id      pipeline.DIPID
		reading uint64
		want    uint64
	}{
		{"a starting agent takes over the target's count", "a", 1, 100, 100},
		{"more traffic", "a", 1, 130, 130},
		{"the target has restarted", "a", 1, 5, 135},
		{"drained, and its id given back", "a", 0, 0, 135},
		{"enabled again, under another id", "a", 2, 10, 145},
		{"another server takes its first id", "b", 1, 12, 7},
		{"and a third that id, within one reading", "c", 1, 20, 8},
	} {
		vips := []core.VIPStatus{{ID: 1, DIPs: []core.DIPStatus{{Name: step.name, ID: step.id}}}}
		vips[0].Config.Name = "web"
		traffic.Add(vips, pipeline.Counters{DIPs: map[pipeline.DIPID]pipeline.Traffic{step.id: {Packets: step.reading}}})
		if got := traffic.of("web", step.name).Packets; got != step.want {
			t.Errorf("%s: %d packets, want %d", step.why, got, step.want)
		}
	}
}
