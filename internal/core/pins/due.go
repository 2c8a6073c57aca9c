package pins

import "time"

// Schedule has a record fall due by the given time.
func (t *Table) Schedule(r *Record, at time.Duration) {
	h := &t.due
	if r.heapIndex < 0 {
		r.heapIndex, *h = int32(len(*h)), append(*h, dueEntry{})
	} else if (*h)[r.heapIndex].at <= at {
		return
	}
	h.place(int(r.heapIndex), dueEntry{at, r})
}

// NextDue returns a record that was due by the given time, or nil. It is not due
// again until it is scheduled.
func (t *Table) NextDue(by time.Duration) *Record {
	if len(t.due) == 0 || t.due[0].at > by {
		return nil
	}
	r := t.due[0].r
	t.due.remove(r)
	return r
}

// dueHeap orders records by when they are next due. It has four children to a node
// and keeps the times itself, so that ordering a million records reads none of them.
type dueHeap []dueEntry

type dueEntry struct {
	at time.Duration
	r  *Record
}

const fanOut = 4

func (h *dueHeap) remove(r *Record) {
	if r.heapIndex < 0 {
		return
	}
	i, end := int(r.heapIndex), len(*h)-1
	last := (*h)[end]
	(*h)[end], *h, r.heapIndex = dueEntry{}, (*h)[:end], -1
	if i < end {
		h.place(i, last)
	}
}

// place puts e in order, starting from a position that is free.
func (h dueHeap) place(i int, e dueEntry) {
	put := func(i int, e dueEntry) { h[i], e.r.heapIndex = e, int32(i) }
	for i > 0 && h[(i-1)/fanOut].at > e.at {
		put(i, h[(i-1)/fanOut])
		i = (i - 1) / fanOut
	}
	for first := fanOut*i + 1; first < len(h); first = fanOut*i + 1 {
		least := first
		for child := first + 1; child < min(first+fanOut, len(h)); child++ {
			if h[child].at < h[least].at {
				least = child
			}
		}
		if h[least].at >= e.at {
			break
		}
		put(i, h[least])
		i = least
	}
	put(i, e)
}
