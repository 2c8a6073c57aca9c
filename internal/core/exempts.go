package core

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// exemptions is the destinations whose packets from a NAT server are left alone.
type exemptions struct {
	want    []netip.Prefix
	have    map[netip.Prefix]bool
	settled bool
	backoff
}

func (x *exemptions) set(d Desired) {
	var want []netip.Prefix
	for _, p := range d.Config.Global.NATExempt {
		want = append(want, p.Masked())
	}
	for _, a := range d.Local {
		want = append(want, netip.PrefixFrom(a, a.BitLen()))
	}
	slices.SortFunc(want, netip.Prefix.Compare)
	if want = slices.Compact(want); !slices.Equal(want, x.want) {
		x.want, x.settled = want, false
	}
}

func (x *exemptions) installed() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(x.have), netip.Prefix.Compare)
}

func (b *Balancer) writeExempts() {
	x := &b.exempts
	if x.settled || b.desired == nil || b.now < x.retryAt {
		return
	}
	x.settled = true
	for _, p := range x.want {
		if !x.have[p] {
			b.write(pipeline.Insert, pipeline.Exempt{Prefix: p})
		}
	}
	for _, p := range x.installed() {
		if _, wanted := slices.BinarySearchFunc(x.want, p, netip.Prefix.Compare); !wanted {
			b.write(pipeline.Delete, pipeline.Exempt{Prefix: p})
		}
	}
}

func (b *Balancer) exemptWritten(op pipeline.Op, e pipeline.Exempt, err error) {
	switch x := &b.exempts; {
	case err != nil:
		x.settled = false
		x.fail(b.now)
	case op == pipeline.Delete:
		delete(x.have, e.Prefix)
	default:
		x.have[e.Prefix] = true
	}
}
