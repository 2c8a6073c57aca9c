package planner

import (
	"slices"

	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file writes the ecmp table. Every write of a bin states all that is wanted
// of it, so moves, listening and failures need not know of one another.

func (p *Planner) wantedEntry(v *VIP, bin pipeline.BinID) pipeline.Bin {
	n, intent := p.host.Bin(bin), p.host.Intent(bin)
	e := pipeline.Bin{ID: bin, DIP: n.Owner, Hold: intent.Hold, Relearn: intent.Listen}
	if want := v.Want(bin); intent.Rewrite {
		e.DIP = intent.To
	} else if !intent.Moving && p.isFree(n) && p.IsReady(want) && !v.replan {
		e.DIP = want
	}
	return e
}

// isFree reports whether a bin has no server whose connections are worth keeping.
func (p *Planner) isFree(n *binstate.Bin) bool { return n.Owner == 0 || p.servers[n.Owner].Cut }

// QueueBin has a bin written, when there is time.
func (p *Planner) QueueBin(v *VIP, bin pipeline.BinID) {
	if n := p.host.Bin(bin); !n.Is(binstate.Queued) {
		n.Set(binstate.Queued, true)
		v.writes = append(v.writes, bin)
		p.Wake(v)
	}
}

func (p *Planner) flushBins(v *VIP, limit int) {
	for ; len(v.writes) > 0 && len(p.job.Writes) < limit; v.writes = v.writes[1:] {
		p.host.Bin(v.writes[0]).Set(binstate.Queued, false)
		p.WriteBin(v, v.writes[0])
	}
	if len(v.writes) == 0 {
		v.writes = nil
	}
}

// WriteBin adds a bin to the job that Converge was last given, unless it is right.
// If it is in that job already, it is written again in a later one.
func (p *Planner) WriteBin(v *VIP, bin pipeline.BinID) {
	n, e := p.host.Bin(bin), p.wantedEntry(v, bin)
	switch {
	case n.Is(binstate.Writing):
		return
	case !n.Is(binstate.Installed):
		p.job.Write(pipeline.Insert, e)
	case e != n.Entry(bin):
		p.job.Write(pipeline.Modify, e)
	default:
		return
	}
	n.Set(binstate.Writing, true)
	n.Next = e.DIP
}

func (p *Planner) binWritten(v *VIP, op pipeline.Op, e pipeline.Bin, err error) (moved bool) {
	n := p.host.Bin(e.ID)
	n.Set(binstate.Writing, false)
	switch {
	case err != nil:
		n.Next = n.Owner
	case op == pipeline.Delete:
		p.confirmBin(v, pipeline.Bin{ID: e.ID})
		n.Set(binstate.Installed, false)
	case e.DIP != n.Owner:
		moved = n.Is(binstate.Installed)
		p.countMove(v, e.ID, n.Owner, e.DIP)
		fallthrough
	default:
		p.confirmBin(v, e)
	}
	if !v.removing && (!n.Is(binstate.Installed) || p.wantedEntry(v, e.ID) != n.Entry(e.ID)) {
		p.QueueBin(v, e.ID)
	}
	return moved
}

func (p *Planner) confirmBin(v *VIP, e pipeline.Bin) {
	n := p.host.Bin(e.ID)
	if !n.Is(binstate.Installed) {
		v.missing--
	}
	if e.Hold && !n.Is(binstate.Held) {
		p.held++
	} else if !e.Hold && n.Is(binstate.Held) {
		p.held--
	}
	p.setOwner(n, e.DIP)
	n.Set(binstate.Installed, true)
	n.Set(binstate.Held, e.Hold)
	n.Set(binstate.Listening, e.Relearn)
}

func (p *Planner) setOwner(n *binstate.Bin, id pipeline.DIPID) {
	if n.Owner != 0 {
		p.servers[n.Owner].Bins--
	}
	if id != 0 {
		p.servers[id].Bins++
	}
	n.Owner, n.Next = id, id
}

// Installed yields what the target has confirmed of every table but the MCT. The
// Planner may be used between entries; one that changes meanwhile may be left out.
func (p *Planner) Installed(yield func(pipeline.Entry) bool) {
	more := true
	for _, v := range slices.Clone(p.placed) {
		more = more && yieldSet(v.entry, yield) && yieldSet(v.back, yield)
		for _, d := range slices.Clone(v.Servers) {
			more = more && yieldSet(d.entry, yield) && yieldSet(d.back, yield)
		}
		for bin := v.Base; more && bin < v.End(); bin++ {
			if n := p.host.Bin(bin); n.Is(binstate.Installed) {
				more = yield(n.Entry(bin))
			}
		}
	}
	for _, prefix := range p.exempts.installed() {
		more = more && yield(pipeline.Exempt{Prefix: prefix})
	}
}

func yieldSet[E job.Entry](e E, yield func(pipeline.Entry) bool) bool {
	var none E
	return e == none || yield(e)
}
