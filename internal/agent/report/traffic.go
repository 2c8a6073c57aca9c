package report

import (
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Traffic keeps totals by name. The target counts by id, and its counts neither
// start again when an id changes hands nor survive its own restart. The zero
// Traffic is empty.
type Traffic struct {
	totals map[core.Member]*total // a VIP's own has no Name
	// unowned is the last reading of each id that has no owner.
	unowned map[counter]pipeline.Traffic
	drops   map[string]uint64
	round   uint64
}

type counter struct {
	vip pipeline.VIPID
	dip pipeline.DIPID
}

type total struct {
	pipeline.Traffic
	counter counter
	read    pipeline.Traffic // the counter's last reading
	round   uint64           // the last in which its owner existed
}

// Add takes a reading of the target's counters, whose ids are explained by vips.
func (t *Traffic) Add(vips []core.VIPStatus, c pipeline.Counters) {
	if t.totals == nil {
		t.totals, t.unowned = map[core.Member]*total{}, map[counter]pipeline.Traffic{}
	}
	t.round++
	t.drops = c.Reasons
	each := func(visit func(core.Member, counter, pipeline.Traffic)) {
		for i := range vips {
			v := &vips[i]
			visit(core.Member{Of: v.Config.Name}, counter{vip: v.ID}, c.VIPs[v.ID])
			for j := range v.DIPs {
				d := &v.DIPs[j]
				visit(core.Member{Of: v.Config.Name, Name: d.Name}, counter{dip: d.ID}, c.DIPs[d.ID])
			}
		}
	}
	// All ids are given up before any is taken over.
	each(t.keep)
	for name, sum := range t.totals {
		if sum.round != t.round {
			t.giveUp(sum)
			delete(t.totals, name)
		}
	}
	each(t.count)
}

func (t *Traffic) keep(name core.Member, id counter, _ pipeline.Traffic) {
	sum := t.totals[name]
	if sum == nil {
		sum = new(total)
		t.totals[name] = sum
	}
	if sum.round = t.round; sum.counter != id {
		t.giveUp(sum)
	}
}

func (t *Traffic) giveUp(sum *total) {
	if sum.counter != (counter{}) {
		t.unowned[sum.counter] = sum.read
	}
	sum.counter = counter{}
}

func (t *Traffic) count(name core.Member, id counter, now pipeline.Traffic) {
	if id == (counter{}) {
		return
	}
	sum := t.totals[name]
	if sum.counter != id {
		sum.counter, sum.read = id, t.unowned[id]
		delete(t.unowned, id)
	}
	if now.Packets < sum.read.Packets || now.Bytes < sum.read.Bytes {
		sum.read = pipeline.Traffic{}
	}
	sum.Packets += now.Packets - sum.read.Packets
	sum.Bytes += now.Bytes - sum.read.Bytes
	sum.read = now
}

func (t *Traffic) of(vip, dip string) pipeline.Traffic {
	if sum := t.totals[core.Member{Of: vip, Name: dip}]; sum != nil {
		return sum.Traffic
	}
	return pipeline.Traffic{}
}
