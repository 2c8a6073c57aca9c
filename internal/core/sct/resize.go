package sct

// A segment is resized by building its replacement, publishing that, and only
// then releasing the old one. If the process dies in between, the segments that
// overlap hold the same entries, and Open keeps the one with the wider span.

// grow gives the segment at a position more room, and reports whether it could.
func (t *Table) grow(bin, at uint32) bool {
	old := *t.counted(&t.bins[bin], at)
	if !t.reserve(2 + shrinkReserve) {
		return false
	}
	switch {
	case !old.exists():
		return t.replace(bin, at, 0, 0, len(classes))
	case int(old.class) < len(classes)-1 && t.replace(bin, at, old.depth, int(old.class)+1, len(classes), old):
		return true
	default:
		return old.depth < maxDepth && t.split(bin, at, old)
	}
}

// shrink merges a sparse segment with its sibling or copies it to a smaller one.
func (t *Table) shrink(bin, at uint32) {
	line := &t.bins[bin]
	for t.merge(bin, at) {
	}
	switch old := *t.counted(line, at); {
	case old.depth == 0 && old.count == 0:
		t.link(line, at, segment{})
		t.release(old)
	case old.sparse() && t.reserve(1):
		t.replace(bin, at, old.depth, classFor(int(old.count)), int(old.class), old)
	}
}

func (t *Table) merge(bin, at uint32) bool {
	line := &t.bins[bin]
	a := *t.counted(line, at)
	if a.depth == 0 {
		return false
	}
	b := *t.counted(line, at^positions>>a.depth)
	count := int(a.count + b.count)
	return b.depth == a.depth && count <= mergeLimit && t.reserve(1) &&
		t.replace(bin, at, a.depth-1, classFor(count), len(classes), a, b)
}

// replace puts the entries of the old segments in one new one, of the first
// class from low up to high in which they all find a place.
func (t *Table) replace(bin, at uint32, depth uint8, low, high int, old ...segment) bool {
	seg, ok := t.build(at, depth, low, high, old)
	if ok {
		t.publish(bin, at, seg)
		t.release(old...)
	}
	return ok
}

func (t *Table) split(bin, at uint32, old segment) bool {
	var halves [2]segment
	start, end := span(at, old.depth)
	starts := [2]uint32{start, (start + end) / 2}
	var counts [2]int
	v := t.view(old)
	for _, offset := range v.list(&t.scratch) {
		counts[t.hash(v.slot(offset).Key()).position()>>(maxDepth-1-old.depth)&1]++
	}
	for i := range halves {
		var ok bool
		if halves[i], ok = t.build(starts[i], old.depth+1, classFor(counts[i]), len(classes), []segment{old}); !ok {
			t.release(halves[:i]...)
			return false
		}
	}
	for i, half := range halves {
		t.publish(bin, starts[i], half)
	}
	t.release(old)
	return true
}

// build returns an unpublished segment with the entries of from that fall in its span.
func (t *Table) build(at uint32, depth uint8, low, high int, from []segment) (segment, bool) {
	for class := low; class < high; class++ {
		seg := t.allocate(class)
		seg.depth = depth
		if t.fill(&seg, at, from) {
			return seg, true
		}
		t.release(seg)
	}
	return segment{}, false
}

func (t *Table) fill(seg *segment, at uint32, from []segment) bool {
	to := t.view(*seg)
	clear(to.buckets())
	start, end := span(at, seg.depth)
	var count uint16
	for _, old := range from {
		v := t.view(old)
		for _, offset := range v.list(&t.scratch) {
			s := v.slot(offset)
			h := t.hash(s.Key())
			if h.position()-start >= end-start {
				continue
			}
			b := emptier(to.choices(h))
			if b.vacant() == 0 {
				if b = t.roomFor(to, h); b == nil {
					return false
				}
			}
			i := b.firstVacant()
			b.slots[i] = *s
			b.tags |= h.tag() << (i * tagBits % 32)
			count++
		}
	}
	seg.count = count
	return true
}

func (t *Table) publish(bin, at uint32, seg segment) {
	start, _ := span(at, seg.depth)
	t.ownerOf(seg).store(newOwner(bin, start, seg.depth))
	t.link(&t.bins[bin], at, seg)
}
