package planner

import (
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// garbage is what Adopt found in the target that belongs to no VIP, such as the
// half of one that an agent was installing when it died. No id is handed out
// until it is gone, since it may still use any of them.
type garbage struct {
	entries []pipeline.Entry
	inJob   int // how many of the planner's writes, from its first, delete it
	backoff job.Backoff
}

func (g *garbage) add(e pipeline.Entry) { g.entries = append(g.entries, e) }
func (g *garbage) remains() bool        { return len(g.entries)+g.inJob > 0 }

func (p *Planner) collectGarbage(limit int) {
	g := &p.garbage
	for len(g.entries) > 0 && len(p.job.Writes) < limit && p.desired != nil && g.backoff.Ready(p.now) {
		p.job.Write(pipeline.Delete, g.entries[0])
		g.entries = g.entries[1:]
		g.inJob++
	}
}

// HasGarbage reports whether every change waits for garbage to be deleted.
func (p *Planner) HasGarbage() bool { return p.garbage.remains() }

// Discarding reports whether the next outcome is that of a deletion of garbage.
func (p *Planner) Discarding() bool { return p.garbage.inJob > 0 }

// written takes an outcome, and reports whether it was garbage's.
func (g *garbage) written(now time.Duration, e pipeline.Entry, err error) bool {
	if g.inJob == 0 {
		return false
	}
	if g.inJob--; err != nil {
		g.add(e)
		g.backoff.Fail(now)
	}
	return true
}
