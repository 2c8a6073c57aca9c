package p4client

import (
	"net/netip"
	"sync"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// installed follows which ids are in use, so that Counters need not read whole
// arrays. An id that is deleted while it is seeded may stay, which does no harm.
type installed struct {
	seeding sync.Mutex
	seeded  bool

	mu   sync.Mutex
	vips map[netip.AddrPort]pipeline.VIPID
	dips map[pipeline.DIPID]struct{}
}

func (in *installed) seed(s pipeline.Snapshot) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, vip := range s.VIPs {
		if _, newer := in.vips[vip.Addr]; !newer {
			in.vips[vip.Addr] = vip.ID
		}
	}
	for _, dip := range s.DIPs {
		in.dips[dip.ID] = struct{}{}
	}
	in.seeded = true
}

func (in *installed) apply(updates []pipeline.Update, errs []error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for i, u := range updates {
		if errs[i] != nil {
			continue
		}
		switch e := u.Entry.(type) {
		case pipeline.VIP:
			if in.vips[e.Addr] = e.ID; u.Op == pipeline.Delete {
				delete(in.vips, e.Addr)
			}
		case pipeline.DIP:
			if in.dips[e.ID] = struct{}{}; u.Op == pipeline.Delete {
				delete(in.dips, e.ID)
			}
		}
	}
}
