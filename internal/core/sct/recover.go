package sct

import (
	"cmp"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// found is an owned segment in the file.
type found struct {
	owner owner
	seg   segment
}

// recover checks a saved table, finishes what its writer was doing, and works
// out what is not saved. It may itself be killed at any point.
func (t *Table) recover(boot [16]byte) error {
	if err := t.checkHeader(boot); err != nil {
		return err
	}
	all, err := t.findSegments()
	if err != nil {
		return err
	}
	if err := t.countEntries(all); err != nil {
		return err
	}
	if err := t.linkBins(all); err != nil {
		return err
	}
	t.closeGaps()
	return nil
}

func (t *Table) checkHeader(boot [16]byte) error {
	if t.mem.size < slabsOffset || t.mem.size > maxBytes {
		return damaged("it has the wrong size")
	}
	// A copy of the file may have holes where the original had zeros.
	if err := t.mem.back(0, headerBytes); err != nil {
		return err
	}
	h := t.head
	switch {
	case h.boot != boot:
		return ErrOtherBoot
	case h.spoilt != 0:
		return damaged("the file system was full")
	case slabsOffset+int(h.slabs)*slabBytes > t.mem.size:
		return damaged("it is cut short")
	}
	if err := t.mem.back(slabsOffset, t.mem.size); err != nil {
		return err
	}
	for chunk, present := range &h.chunks {
		if t.ready[chunk] = present != 0; t.ready[chunk] {
			if err := t.mem.back(chunkRange(uint32(chunk))); err != nil {
				return err
			}
		}
	}
	t.seed = h.seed
	if h.moving != 0 {
		from, to := uint32(h.moving>>32), uint32(h.moving)
		if from == to || min(from, to) < slabStart(0) || max(from, to) >= slabStart(h.slabs) {
			return damaged("an entry is moving from nowhere")
		}
		finishMove(t.mem.bucket(from), t.mem.bucket(to))
		atomic.StoreUint64(&h.moving, 0)
	}
	return nil
}

func (t *Table) findSegments() ([]found, error) {
	var all []found
	for slab := range t.head.slabs {
		label := *t.label(slab)
		if label > uint64(len(classes)) {
			return nil, damaged("slab %d has no valid class", slab)
		}
		if label == 0 {
			t.spare = append(t.spare, slab)
			continue
		}
		class := int(label - 1)
		t.classes[class].slabs = append(t.classes[class].slabs, slab)
		for i, o := range t.owners(slab, class) {
			if o == 0 {
				continue
			}
			start, _ := span(o.start(), o.depth())
			if o.depth() > maxDepth || o != newOwner(o.bin(), start, o.depth()) || !t.ready[o.bin()/binsPerChunk] {
				return nil, damaged("slab %d has a segment with no valid owner", slab)
			}
			seg := segmentIn(slab, class, i)
			seg.depth = o.depth()
			all = append(all, found{o, seg})
		}
	}
	return all, nil
}

// countEntries counts each segment's entries and checks that each is where its
// hash says. That reads the whole table, so it uses several cores.
func (t *Table) countEntries(all []found) error {
	var g errgroup.Group
	g.SetLimit(runtime.GOMAXPROCS(0))
	for part := range slices.Chunk(all, 1024) {
		g.Go(func() error {
			first, last := slabOf(part[0].seg), slabOf(part[len(part)-1].seg)
			t.mem.advise(int(slabStart(first))*bucketBytes, int(slabStart(last+1))*bucketBytes, unix.MADV_POPULATE_READ)
			var buf slotList
			for i := range part {
				if !t.checkSegment(&part[i], &buf) {
					return damaged("bin %d has an entry out of place", part[i].owner.bin())
				}
			}
			return nil
		})
	}
	return g.Wait()
}

func (t *Table) checkSegment(f *found, buf *slotList) bool {
	v := t.view(f.seg)
	start, end := span(f.owner.start(), f.seg.depth)
	offsets := v.list(buf)
	for _, offset := range offsets {
		s := v.slot(offset)
		h := t.hash(s.Key())
		home, i := s.home()
		a, b := v.choices(h)
		here := t.mem.index(home)
		if min(t.mem.index(a)^here, t.mem.index(b)^here) != 0 || home.tag(i) != h.tag() || h.position()-start >= end-start {
			return false
		}
	}
	f.seg.count = uint16(len(offsets))
	return true
}

// linkBins gives each bin its segments. The writer stores a bin's length just
// after the entry, so one bin may be off by one; more means that entries are lost.
func (t *Table) linkBins(all []found) error {
	slices.SortFunc(all, func(a, b found) int {
		return cmp.Compare(a.owner.order(), b.owner.order())
	})
	slack := 1
	for bin := range uint32(MaxBins) {
		if !t.ready[bin/binsPerChunk] {
			continue
		}
		n := 0
		for n < len(all) && all[n].owner.bin() == bin {
			n++
		}
		line := &t.bins[bin]
		count, whole := t.linkBin(line, all[:n])
		all = all[n:]
		if slack -= max(count-int(line.len), int(line.len)-count); slack < 0 || !whole {
			return damaged("bin %d has lost entries", bin)
		}
		line.len = uint32(count)
		t.total += count
	}
	return nil
}

// order sorts by bin, then by position, with wider spans first.
func (o owner) order() uint64 { return uint64(o.bin())<<32 | uint64(o.start())<<8 | uint64(o.depth()) }

func (t *Table) linkBin(line *binLine, segs []found) (count int, whole bool) {
	line.root, line.dir = segment{}, 0
	var next uint32
	for _, f := range segs {
		switch start := f.owner.start(); {
		case start < next: // a copy, left by a resize or a move
			t.ownerOf(f.seg).store(0)
		case start > next, int(f.seg.depth) >= len(segs):
			return 0, false
		default:
			t.link(line, start, f.seg)
			_, next = span(start, f.seg.depth)
			count += int(f.seg.count)
		}
	}
	return count, len(segs) == 0 || next == positions
}

// closeGaps restores the rule that a class has no gaps. Its fullest slabs go
// first, so that little has to move.
func (t *Table) closeGaps() {
	for class := range t.classes {
		c := &t.classes[class]
		vacant := make(map[uint32][]segment)
		for _, slab := range c.slabs {
			for i, o := range t.owners(slab, class) {
				if o == 0 {
					vacant[slab] = append(vacant[slab], segmentIn(slab, class, i))
				}
			}
		}
		slices.SortStableFunc(c.slabs, func(a, b uint32) int { return len(vacant[a]) - len(vacant[b]) })
		c.used = len(c.slabs) * classes[class].perSlab
		for _, slab := range slices.Clone(c.slabs) {
			for _, gap := range vacant[slab] {
				t.closeGap(gap)
			}
		}
	}
	t.compact()
}
