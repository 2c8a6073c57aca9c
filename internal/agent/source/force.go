package source

import (
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

// forces has the rows of PRISM_FORCE_TABLE, by key without the table. Such a
// row is written just before the change that it is for, and lasts a minute. It
// must not turn a later, gentle change into one that cuts connections.
type forces map[string]*force

type force struct {
	seen    bool
	vip     config.VIP // at the last look; zero if it was not there
	changes int        // of the VIP, since the row came
	retired bool       // the server has been out of service since the row came
	spent   bool
}

// apply returns the forces that hold under c.
func (fs forces) apply(c config.Config, separator string) (vips map[string]bool, dips map[core.Member]bool) {
	vips, dips = map[string]bool{}, map[core.Member]bool{}
	for key, f := range fs {
		switch parts := strings.SplitN(key, separator, 3); {
		case len(parts) == 2 && parts[0] == "vip":
			if f.coversVIP(c.VIPs[parts[1]]) {
				vips[parts[1]] = true
			}
		case len(parts) == 3 && parts[0] == "dip":
			if f.coversDIP(inService(c.Pools[parts[1]], parts[2])) {
				dips[core.Member{Of: parts[1], Name: parts[2]}] = true
			}
		}
	}
	return vips, dips
}

// coversVIP holds until the VIP's second change.
func (f *force) coversVIP(now config.VIP) bool {
	if f.seen && now != f.vip {
		f.changes++
	}
	f.seen, f.vip = true, now
	return f.changes < 2
}

// coversDIP holds until the server returns to service.
func (f *force) coversDIP(inService bool) bool {
	f.spent = f.spent || f.retired && inService
	f.retired = f.retired || !inService
	return !f.spent
}

func inService(p config.Pool, name string) bool {
	return slices.ContainsFunc(p.DIPs, func(d config.DIP) bool {
		return d.Name == name && d.AdminStatus == config.AdminUp && d.Weight > 0
	})
}
