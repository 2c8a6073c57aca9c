package pins

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

func TestTheTableFollowsATargetThatRefusesWrites(t *testing.T) {
	const size = 20
	random := rand.New(rand.NewPCG(1, 0))
	table, target := New(size), map[pipeline.Signature]Action{}
	for range 2000 {
		var j job.Job
		for _, n := range random.Perm(2 * size)[:8] {
			sig, action := pipeline.Signature(n), Action(random.IntN(4)-1)
			r := table.Get(sig)
			if r == nil && action != Absent && table.Fits(0, false) {
				r = table.Add(0, sig, pipeline.BinID(n%2), Absent)
			}
			if r != nil {
				table.Write(&j, r, action)
			}
		}
		for _, u := range j.Writes {
			e, err := u.Entry.(pipeline.Pin), errors.New("no")
			if _, exists := target[e.Sig]; exists == (u.Op == pipeline.Insert) {
				t.Fatalf("%+v, and that it exists is %v", u, exists)
			}
			if random.IntN(4) > 0 {
				if target[e.Sig], err = Action(e.DIP), nil; u.Op == pipeline.Delete {
					delete(target, e.Sig)
				}
			}
			r := table.Confirm(0, e.Sig, err)
			if table.Want(r, r.Have); r.Have == Absent {
				table.Drop(r)
			}
		}

		listed, pinned := 0, 0
		for r := range table.Installed {
			if have, ok := target[r.Sig]; !ok || have != r.Have {
				t.Fatalf("the table has %+v, and the target %v", r, have)
			}
			if listed++; r.Have.Steers() {
				pinned++
			}
		}
		_, even := table.InBin(0)
		_, odd := table.InBin(1)
		if len(target) > size || listed != len(target) || table.Occupied() != listed || even+odd != pinned || table.Room(0) != size-pinned || table.Tests() != listed-pinned {
			t.Fatalf("the target has %d entries and %d pins; the table is %+v", len(target), pinned, table)
		}
	}
}

func TestAFullTargetLowersTheCapacityForAWhile(t *testing.T) {
	table := New(100)
	table.Add(0, 1, 0, 7)
	table.Write(&job.Job{}, table.Add(0, 2, 0, Absent), 7)
	table.Confirm(0, 2, pipeline.ErrTableFull)
	if now, later := table.Capacity(0, false), table.Capacity(job.MaxBackoff, false); now != 1 || later != 100 {
		t.Fatalf("the capacity is %d, and then %d", now, later)
	}
}

func TestSilenceCountsOnlyBetweenEqualReadings(t *testing.T) {
	r := New(1).Add(0, 1, 0, 7) // adopted, with an unknown count
	for i, step := range []struct {
		hits    uint64
		packets bool
		silence time.Duration
	}{{5, false, 0}, {5, false, 1}, {5, false, 2}, {6, true, 0}, {6, false, 1}} {
		now := time.Duration(10 + i)
		if packets := r.Observe(now, now, step.hits); packets != step.packets || r.Silence() != step.silence {
			t.Fatalf("reading %d: packets %v, silence %d", i, packets, r.Silence())
		}
	}
}

func TestRecordsFallDueInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	table, due := New(500), map[*Record]time.Duration{}
	for sig := range pipeline.Signature(500) {
		r, times := table.Add(0, sig, 0, Absent), [2]time.Duration{time.Duration(random.IntN(1000)), time.Duration(random.IntN(1000))}
		table.Schedule(r, times[0])
		table.Schedule(r, times[1])
		if due[r] = min(times[0], times[1]); sig%5 == 0 {
			table.Drop(r)
			delete(due, r)
		}
	}
	for now := range time.Duration(1000) {
		for r := table.NextDue(now); r != nil; r = table.NextDue(now) {
			if at, ok := due[r]; !ok || at != now {
				t.Fatalf("a record due at %d came at %d", at, now)
			}
			delete(due, r)
		}
	}
	if len(due) > 0 {
		t.Fatalf("%d records never fell due", len(due))
	}
}
