package source

import (
	"testing"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

func TestForceCoversOneChange(t *testing.T) {
	fs := forces{"vip|web": {}, "dip|pool|s1": {}, "nonsense": {}}
	for i, step := range []struct {
		bins     int
		admin    config.AdminStatus
		vip, dip bool
	}{
		{1000, config.AdminUp, true, true},   // the rows come first
		{500, config.AdminDrain, true, true}, // then what they are for
		{500, config.AdminUp, true, false},
		{250, config.AdminDrain, false, false}, // later changes are gentle
	} {
		vips, dips := fs.apply(config.Config{
			VIPs:  map[string]config.VIP{"web": {Name: "web", Bins: step.bins}},
			Pools: map[string]config.Pool{"pool": {DIPs: []config.DIP{{Name: "s1", Weight: 1, AdminStatus: step.admin}}}},
		}, "|")
		if dip := dips[core.Member{Of: "pool", Name: "s1"}]; vips["web"] != step.vip || dip != step.dip {
			t.Errorf("step %d: forced are %v and %v", i, vips, dips)
		}
	}
}
