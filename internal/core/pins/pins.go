// Package pins keeps the MCT: what it is to hold against what the target has
// confirmed, how much room is left, and how long each entry has been silent. It
// knows nothing of TCP. Its owner takes each record as it falls due, and decides.
package pins

import (
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/core/job"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Action is what the MCT does for a signature: the id of the server that it pins it to, or one of these.
type Action int32

// The actions that steer nothing.
const (
	Absent Action = -1
	Count  Action = 0 // counts packets, to test for silence
)

// Steers reports whether the action is a pin to a server.
func (a Action) Steers() bool { return a > 0 }

// Record is one signature's part of the MCT. Only the Table changes Want and Have.
type Record struct {
	Sig        pipeline.Signature
	Bin        pipeline.BinID
	Want, Have Action
	Since      time.Duration // when it was made

	// Quiet is the time since which it has had no packet, as far as is known, and
	// ReadAt the time up to which that is known.
	Quiet, ReadAt time.Duration
	hits          uint64

	// These are the owner's.
	Reason  uint8
	Exposed bool

	counted   bool // hits is a reading of the present entry
	writing   bool
	heapIndex int32 // or -1
	listIndex int32
}

// Writing reports whether the record has a write in the job.
func (r *Record) Writing() bool { return r.writing }

// Silence is how long the record is known to have had no packet.
func (r *Record) Silence() time.Duration { return r.ReadAt - r.Quiet }

// Table is the records of one connection to a target.
type Table struct {
	// Size is what the target says that it holds, and Limit, unless zero, how much of that may be used.
	Size, Limit int

	records map[pipeline.Signature]*Record
	due     dueHeap
	lists   [][]*Record // by Have, for those in the target
	perBin  []binCounts

	wantedPins, wantedTests int
	occupied, inserts       int

	// ceiling is the occupancy at which the target last said that it was full.
	ceiling      int
	ceilingUntil time.Duration
}

type binCounts struct{ records, pins int32 }

// New returns an empty Table.
func New(size int) *Table { return &Table{Size: size, records: map[pipeline.Signature]*Record{}} }

// Capacity is how many entries may be used just now. Pins that are being restored
// were within the limit of their day, and may go beyond it.
func (t *Table) Capacity(now time.Duration, restoring bool) int {
	size := t.Size
	if now < t.ceilingUntil {
		size = t.ceiling
	}
	if t.Limit > 0 && !restoring {
		return min(size, t.Limit)
	}
	return size
}

// Room is how many more pins fit, once tests have given way.
func (t *Table) Room(now time.Duration) int { return max(t.Capacity(now, false)-t.wantedPins, 0) }

// Len returns the number of records.
func (t *Table) Len() int { return len(t.records) }

// Occupied returns the number of entries that the target has.
func (t *Table) Occupied() int { return t.occupied }

// Tests returns the number of records that are to count and not steer.
func (t *Table) Tests() int { return t.wantedTests }

// Get returns a signature's record, or nil.
func (t *Table) Get(sig pipeline.Signature) *Record { return t.records[sig] }

// With returns the records for which the target has confirmed an action. The list
// is good until the next Confirm.
func (t *Table) With(a Action) []*Record {
	if int(a) < len(t.lists) {
		return t.lists[a]
	}
	return nil
}

// Installed yields every record that the target has. The table may change meanwhile.
func (t *Table) Installed(yield func(*Record) bool) { t.each(Count, yield) }

// Pinned is Installed without the records that only count.
func (t *Table) Pinned(yield func(*Record) bool) { t.each(Count+1, yield) }

func (t *Table) each(from Action, yield func(*Record) bool) {
	for a := int(from); a < len(t.lists); a++ {
		for i := 0; i < len(t.lists[a]); i++ {
			if !yield(t.lists[a][i]) {
				return
			}
		}
	}
}

// InBin returns how many records a bin has, and how many of them are confirmed pins.
func (t *Table) InBin(bin pipeline.BinID) (records, pins int) {
	if int(bin) >= len(t.perBin) {
		return 0, 0
	}
	return int(t.perBin[bin].records), int(t.perBin[bin].pins)
}

// Add makes the record of a signature that has none. have is what the target holds for it.
func (t *Table) Add(now time.Duration, sig pipeline.Signature, bin pipeline.BinID, have Action) *Record {
	r := &Record{Sig: sig, Bin: bin, Want: Absent, Have: Absent, Since: now, Quiet: now, heapIndex: -1}
	t.records[sig] = r
	t.perBin = grown(t.perBin, int(bin))
	t.perBin[bin].records++
	t.Want(r, have)
	t.setHave(r, have)
	return r
}

// Drop removes a record that the target does not have.
func (t *Table) Drop(r *Record) {
	t.Want(r, Absent)
	t.due.remove(r)
	t.perBin[r.Bin].records--
	if delete(t.records, r.Sig); len(t.records) == 0 && cap(t.due) > 1024 {
		t.records, t.due, t.lists = map[pipeline.Signature]*Record{}, nil, nil // gives the memory back
	}
}

// Want changes what the MCT is to hold for a record. Write brings it about.
func (t *Table) Want(r *Record, a Action) {
	t.tally(r.Want, -1)
	r.Want = a
	t.tally(a, 1)
}

func (t *Table) tally(a Action, delta int) {
	if a.Steers() {
		t.wantedPins += delta
	} else if a == Count {
		t.wantedTests += delta
	}
}

// Fits reports whether the target has room for one more entry in this job.
func (t *Table) Fits(now time.Duration, restoring bool) bool {
	return t.occupied+t.inserts < t.Capacity(now, restoring)
}

// Write adds to a job the update that gives a record an action. The record must
// not be in the job yet, and if it is new to the target it must fit.
func (t *Table) Write(j *job.Job, r *Record, a Action) {
	t.Want(r, a)
	op := pipeline.Modify
	if a == Absent {
		op = pipeline.Delete
	} else if r.Have == Absent {
		op = pipeline.Insert
		t.inserts++
	}
	r.writing = true
	j.Write(op, pipeline.Pin{Sig: r.Sig, DIP: pipeline.DIPID(max(a, Count))})
}

// Confirm takes the outcome of a write, and returns its record.
func (t *Table) Confirm(now time.Duration, sig pipeline.Signature, err error) *Record {
	r := t.records[sig]
	if r.writing = false; r.Have == Absent {
		t.inserts--
	}
	full := errors.Is(err, pipeline.ErrTableFull)
	if full {
		t.ceilingUntil = now + job.MaxBackoff
	}
	if err == nil {
		// A target may keep a counter when its entry is modified, or start it again.
		if r.counted, r.hits, r.Quiet, r.ReadAt = r.Have == Absent, 0, now, 0; r.counted {
			r.ReadAt = now
		}
		t.setHave(r, r.Want)
	}
	if full || err == nil && r.counted && t.occupied > t.ceiling {
		t.ceiling = t.occupied
	}
	return r
}

func (t *Table) setHave(r *Record, a Action) {
	if r.Have != Absent {
		list := t.lists[r.Have]
		last := list[len(list)-1]
		list[r.listIndex], last.listIndex = last, r.listIndex
		list[len(list)-1], t.lists[r.Have] = nil, list[:len(list)-1]
		t.occupied--
	}
	if r.Have.Steers() {
		t.perBin[r.Bin].pins--
	}
	if r.Have = a; a != Absent {
		t.lists = grown(t.lists, int(a))
		r.listIndex, t.lists[a] = int32(len(t.lists[a])), append(t.lists[a], r)
		t.occupied++
	}
	if a.Steers() {
		t.perBin[r.Bin].pins++
	}
}

// Observe takes a reading of a record's packet count that was asked for at a time,
// and reports whether there have been packets since the last.
func (r *Record) Observe(asked, now time.Duration, hits uint64) (packets bool) {
	packets = r.counted && hits != r.hits
	if packets || !r.counted {
		r.Quiet = now
	}
	r.hits, r.counted, r.ReadAt = hits, true, asked
	return packets
}

func grown[T any](table []T, index int) []T {
	return append(table, make([]T, max(index+1-len(table), 0))...)
}
