package sct

import (
	"iter"
	"slices"
)

// Cursor is a place in a bin. A scan starts at 0.
type Cursor uint32

// MaxPart is the most entries in a Part.
const MaxPart = maxBuckets * bucketSlots

// Part is some of a bin's entries, in no order. It is good until its visit returns.
type Part struct {
	view    view
	offsets []uint16
	table   *Table
	line    *binLine
	seg     *segment
}

// Len returns the number of entries that the part began with.
func (p *Part) Len() int { return len(p.offsets) }

// Slot returns the ith of them.
func (p *Part) Slot(i int) *Slot { return p.view.slot(p.offsets[i]) }

// All yields each of them, with its place.
func (p *Part) All() iter.Seq2[int, *Slot] {
	return func(yield func(int, *Slot) bool) {
		v := p.view
		for i, offset := range p.offsets {
			if !yield(i, v.slot(offset)) {
				return
			}
		}
	}
}

// Delete removes one of them from the table. The others keep their places.
func (p *Part) Delete(s *Slot) { p.table.remove(p.line, p.seg, s) }

// Scan visits the next part of a bin. An entry that is present from the first
// call until done is in exactly one part, whatever happens between the calls.
// visit may change slots and read the table, but not call Insert, Delete or Scan.
func (t *Table) Scan(bin uint32, from Cursor, visit func(*Part)) (next Cursor, done bool) {
	at := uint32(from)
	if t.Len(bin) == 0 || at >= positions {
		return 0, true
	}
	line := &t.bins[bin]
	seg := t.counted(line, at)
	start, end := span(at, seg.depth)
	v, before := t.view(*seg), seg.count
	offsets := v.list(&t.scratch)
	if at != start {
		// Some were visited before their segment merged with this one.
		offsets = slices.DeleteFunc(offsets, func(offset uint16) bool { return t.hash(v.slot(offset).Key()).position() < at })
	}
	t.part = Part{v, offsets, t, line, seg}
	visit(&t.part)
	if seg.count != before && seg.sparse() {
		t.shrink(bin, at)
	}
	if end == positions {
		return 0, true
	}
	return Cursor(end), false
}

// Each returns a visit that deletes the entries for which keep is false.
func Each(keep func(*Slot) bool) func(*Part) {
	return func(p *Part) {
		for _, s := range p.All() {
			if !keep(s) {
				p.Delete(s)
			}
		}
	}
}
