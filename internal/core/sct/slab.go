package sct

import (
	"slices"
	"sync/atomic"
	"unsafe"
)

const (
	// maxSpare is how many empty slabs wait for reuse before the file is compacted.
	maxSpare = 4
	// shrinkReserve is how many slabs growth leaves alone. Shrinking needs a
	// new segment too, and must work when the file system is full.
	shrinkReserve = 4
)

// classState is the segments of one class. They are numbered through its slabs
// in order, and there are no gaps: the last moves into the place of one released.
type classState struct {
	slabs []uint32
	used  int
}

func slabStart(slab uint32) uint32 { return slabsOffset/bucketBytes + slab*slabBuckets }

func slabOf(seg segment) uint32 { return (seg.start - slabStart(0)) / slabBuckets }

// label returns the word that holds a slab's class plus one.
func (t *Table) label(slab uint32) *uint64 {
	return (*uint64)(unsafe.Pointer(t.mem.bucket(slabStart(slab))))
}

func (t *Table) owners(slab uint32, class int) []owner {
	return unsafe.Slice((*owner)(unsafe.Pointer(t.label(slab))), 1+classes[class].perSlab)[1:]
}

func (t *Table) ownerOf(seg segment) *owner {
	i := (seg.start%slabBuckets - uint32(classes[seg.class].first)) / uint32(seg.buckets)
	return &t.owners(slabOf(seg), int(seg.class))[i]
}

func segmentIn(slab uint32, class, i int) segment {
	c := &classes[class]
	return segment{start: slabStart(slab) + uint32(c.first+i*c.buckets), buckets: uint16(c.buckets), class: uint8(class)}
}

func (t *Table) numbered(class, n int) segment {
	perSlab := classes[class].perSlab
	return segmentIn(t.classes[class].slabs[n/perSlab], class, n%perSlab)
}

// reserve reports whether n more slabs can be had, and grows the file if need be.
func (t *Table) reserve(n int) bool {
	return t.mem.grow(slabsOffset + (int(t.head.slabs)+n-len(t.spare))*slabBytes)
}

// allocate returns a segment with any content. One slab must have been reserved.
func (t *Table) allocate(class int) segment {
	c := &t.classes[class]
	if c.used == len(c.slabs)*classes[class].perSlab {
		c.slabs = append(c.slabs, t.takeSlab(class))
	}
	c.used++
	return t.numbered(class, c.used-1)
}

func (t *Table) takeSlab(class int) uint32 {
	slab := t.head.slabs
	if n := len(t.spare); n > 0 {
		slab, t.spare = t.spare[n-1], t.spare[:n-1]
		if *t.label(slab) == uint64(class+1) {
			return slab
		}
	}
	atomic.StoreUint64(t.label(slab), 0)
	clear(t.owners(slab, class))
	atomic.StoreUint64(t.label(slab), uint64(class+1))
	atomic.StoreUint32(&t.head.slabs, max(t.head.slabs, slab+1))
	return slab
}

// release frees segments that nothing links to. Others may move.
func (t *Table) release(segs ...segment) {
	for _, seg := range segs {
		t.ownerOf(seg).store(0)
	}
	for _, seg := range segs {
		t.closeGap(seg)
	}
	t.compact()
}

// closeGap drops the unowned segments at the end of a class, and then, unless
// gap was among them, moves the last segment into it.
func (t *Table) closeGap(gap segment) {
	class := int(gap.class)
	c := &t.classes[class]
	for c.used > 0 && *t.ownerOf(t.numbered(class, c.used-1)) == 0 {
		t.dropLast(class)
	}
	if c.used == 0 || slices.Contains(t.spare, slabOf(gap)) {
		return
	}
	last := t.numbered(class, c.used-1)
	if slabOf(last) == slabOf(gap) && last.start < gap.start {
		return
	}
	o := *t.ownerOf(last)
	copy(t.view(gap).buckets(), t.view(last).buckets())
	t.ownerOf(gap).store(o)
	t.ownerOf(last).store(0)
	t.relink(o, gap.start)
	t.dropLast(class)
}

func (t *Table) dropLast(class int) {
	c := &t.classes[class]
	c.used--
	if n := len(c.slabs) - 1; c.used == n*classes[class].perSlab {
		t.spare, c.slabs = append(t.spare, c.slabs[n]), c.slabs[:n]
	}
}

// relink tells a bin where one of its segments has moved to.
func (t *Table) relink(o owner, start uint32) {
	line := &t.bins[o.bin()]
	seg := *t.counted(line, o.start())
	seg.start = start
	t.link(line, o.start(), seg)
}

// compact moves the file's last slabs into spare ones, and gives back the end.
func (t *Table) compact() {
	for len(t.spare) > maxSpare {
		top := t.head.slabs - 1
		i := slices.Index(t.spare, top)
		if i < 0 {
			i = slices.Index(t.spare, slices.Min(t.spare))
			t.moveSlab(top, t.spare[i])
		}
		t.spare = slices.Delete(t.spare, i, i+1)
		atomic.StoreUint32(&t.head.slabs, top)
		t.mem.trim(slabsOffset + int(top)*slabBytes)
	}
}

func (t *Table) moveSlab(from, to uint32) {
	body := func(slab uint32) []uint64 { return unsafe.Slice(t.label(slab), slabBytes/8)[1:] }
	class := int(*t.label(from) - 1)
	atomic.StoreUint64(t.label(to), 0)
	copy(body(to), body(from))
	atomic.StoreUint64(t.label(to), uint64(class+1))
	slabs := t.classes[class].slabs
	slabs[slices.Index(slabs, from)] = to
	for i, o := range t.owners(to, class) {
		if o != 0 {
			t.relink(o, segmentIn(to, class, i).start)
		}
	}
}
