package core

import "github.com/prism-lb/prism/internal/dataplane/pipeline"

// garbage is what Adopt found in the target that belongs to no VIP, such as the
// half of one that an agent was installing when it died. No id is handed out
// until it is gone, since it may still use any of them.
type garbage struct {
	queue[pipeline.Entry]
	inJob int // how many of the job's writes, from its first, delete it
	backoff
}

func (g *garbage) any() bool { return g.len() > 0 || g.inJob > 0 }

func (b *Balancer) collectGarbage() {
	g := &b.garbage
	for g.inJob = 0; g.inJob < b.quantum && g.len() > 0 && b.desired != nil && b.now >= g.retryAt; g.inJob++ {
		b.write(pipeline.Delete, g.pop())
	}
}

func (b *Balancer) garbageWritten(e pipeline.Entry, err error) {
	if err != nil {
		b.garbage.push(e)
		b.garbage.fail(b.now)
	}
}
