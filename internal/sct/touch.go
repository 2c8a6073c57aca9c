package sct

import "unsafe"

// touched is cache lines that are about to be needed. They are fetched in one
// tight loop: a prefetch that misses the TLB holds up the instructions behind
// it, so misses overlap only if next to nothing lies between them.
type touched struct {
	n     uint
	lines [128]uintptr // not pointers, which would cost write barriers
}

func (q *touched) add(line unsafe.Pointer) {
	q.lines[q.n%uint(len(q.lines))] = uintptr(line)
	q.n++
}

func (q *touched) fetch() {
	if q.n != 0 {
		prefetch(&q.lines[0], min(q.n, uint(len(q.lines))))
		q.n = 0
	}
}

// TouchBin has a bin's line loaded into the cache by the next Touch.
func (t *Table) TouchBin(bin uint32) {
	t.touchedBins.add(unsafe.Add(unsafe.Pointer(t.bins), uintptr(bin%MaxBins)*unsafe.Sizeof(binLine{})))
}

// Touch has the slots where key may be loaded by the next Find. Touch the bins
// of a batch of up to 64, then its keys, and only then work on it.
func (t *Table) Touch(bin uint32, key uint64) {
	t.touchedBins.fetch()
	if !t.ready[bin/binsPerChunk] {
		return
	}
	h := t.hash(key)
	if seg := t.segmentAt(&t.bins[bin], h.position()); seg.exists() {
		a, b := t.view(*seg).choices(h)
		t.touchedSlots.add(unsafe.Pointer(a))
		t.touchedSlots.add(unsafe.Pointer(b))
	}
}
