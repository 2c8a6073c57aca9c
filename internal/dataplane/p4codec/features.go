package p4codec

import (
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// divertAnnotation is on the main package of a program that has pipeline.Features.Divert.
const divertAnnotation = `@prism_feature("divert")`

// The lease is a table of one row, whose key is zero. Its actions are in the order
// of pipeline.LeaseAction. P4 cannot refuse a write, so the P4 program has no such table.
const leaseTable = "lease"

var (
	leaseKey     = p4rt.Field{Name: "row", Width: 1}
	leaseActions = [...]string{"renew_lease", "acknowledge_lapse", "end_lease"}
)

// The top byte of an id is the standard's for that kind of object. The actions' ids count up.
const leaseTableID, leaseActionID = 0x02_1ea5e0, 0x01_1ea5e0

// findFeatures finds what the first release's program lacks. A table that is
// called lease, but has another shape, is somebody else's.
func (p *Program) findFeatures(info *p4config.P4Info) {
	p.Features.Divert = slices.Contains(info.GetPkgInfo().GetAnnotations(), divertAnnotation)

	s := p4rt.NewSchema(info)
	table := s.Table(leaseTable, leaseKey)
	for i, name := range leaseActions {
		p.leaseActions[i] = s.Action(table, name)
	}
	if s.Err() == nil {
		p.lease, p.Features.Lease = table, true
	}
}

// SetFeatures makes the compiled program's P4Info state a plane's features.
func SetFeatures(info *p4config.P4Info, f pipeline.Features) {
	if info.PkgInfo == nil {
		info.PkgInfo = new(p4config.PkgInfo)
	}
	about := info.PkgInfo
	about.Annotations = slices.DeleteFunc(about.Annotations, func(a string) bool { return a == divertAnnotation })
	if f.Divert {
		about.Annotations = append(about.Annotations, divertAnnotation)
	}
	if f.Lease {
		addLease(info)
	}
}

func addLease(info *p4config.P4Info) {
	table := &p4config.Table{
		Preamble: &p4config.Preamble{Id: leaseTableID, Name: leaseTable, Alias: leaseTable},
		MatchFields: []*p4config.MatchField{{
			Id: 1, Name: leaseKey.Name, Bitwidth: int32(leaseKey.Width),
			Match: &p4config.MatchField_MatchType_{MatchType: p4config.MatchField_EXACT},
		}},
		Size: 1,
	}
	for i, name := range leaseActions {
		id := leaseActionID + uint32(i)
		info.Actions = append(info.Actions, &p4config.Action{Preamble: &p4config.Preamble{Id: id, Name: name, Alias: name}})
		table.ActionRefs = append(table.ActionRefs, &p4config.ActionRef{Id: id})
	}
	info.Tables = append(info.Tables, table)
}
