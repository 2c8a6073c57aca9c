package planner

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// exemptions is the destinations whose packets from a NAT server are left alone.
type exemptions struct {
	want    []netip.Prefix
	have    map[netip.Prefix]bool
	settled bool
	backoff job.Backoff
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

func (p *Planner) writeExempts() {
	x := &p.exempts
	if x.settled || p.desired == nil || !x.backoff.Ready(p.now) {
		return
	}
	x.settled = true
	for _, prefix := range x.want {
		if !x.have[prefix] {
			p.job.Write(pipeline.Insert, pipeline.Exempt{Prefix: prefix})
		}
	}
	for _, prefix := range x.installed() {
		if _, wanted := slices.BinarySearchFunc(x.want, prefix, netip.Prefix.Compare); !wanted {
			p.job.Write(pipeline.Delete, pipeline.Exempt{Prefix: prefix})
		}
	}
}

func (p *Planner) exemptWritten(op pipeline.Op, e pipeline.Exempt, err error) {
	switch x := &p.exempts; {
	case err != nil:
		x.settled = false
		x.backoff.Fail(p.now)
	case op == pipeline.Delete:
		delete(x.have, e.Prefix)
	default:
		x.have[e.Prefix] = true
	}
}
