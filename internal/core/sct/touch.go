package sct

import "unsafe"

// MaxProbes is the most probes that are touched together.
const MaxProbes = 128

// Probe is a lookup that is about to be made.
type Probe struct {
	Key uint64
	Bin uint32
	// New says that the key is likely to be inserted.
	New bool

	// Where Touch found that the key may be. The tag is zero if nowhere.
	tag     uint8
	buckets uint16 // of its segment
	start   uint32
	a, b    uint32
	era     uint32
}

// Touch loads what up to MaxProbes probes will read into the cache. One at a time, each would
// wait for two or three misses in a row; here the misses of a stage overlap. Any
// bin is safe, however wrong.
//
// A stage's lines are listed first and then fetched in one tight loop, because a
// prefetch that misses the TLB holds up the instructions behind it.
func (t *Table) Touch(probes []Probe) {
	lines := t.lines[:0]
	for i := range probes {
		lines = append(lines, probes[i].Bin%MaxBins)
	}
	fetch(unsafe.Pointer(t.bins), lines)

	lines = lines[:0]
	for i := range probes {
		p := &probes[i]
		bin, h := p.Bin%MaxBins, t.hash(p.Key)
		if p.tag = 0; !t.ready[bin/binsPerChunk] {
			continue
		}
		if seg := t.segmentAt(&t.bins[bin], h.position()); seg.exists() {
			i, j := h.choices(uint32(seg.buckets))
			p.tag, p.buckets, p.start, p.era = uint8(h.tag()), seg.buckets, seg.start, t.era
			p.a, p.b = seg.start+i, seg.start+j
			lines = append(lines, p.a, p.b)
		}
	}
	fetch(t.mem.base, lines)
	fetch(t.mem.base, t.evictions(probes, lines[:0]))
}

// evictions lists the buckets where roomFor will first look for a place to move an entry to.
func (t *Table) evictions(probes []Probe, lines []uint32) []uint32 {
	var crowded [MaxProbes]uint8
	n := 0
	for i := range probes {
		if p := &probes[i]; p.New && p.tag != 0 {
			crowded[n] = uint8(i)
			if t.mem.bucket(p.a).vacant()|t.mem.bucket(p.b).vacant() == 0 {
				n++
			}
		}
	}
	for _, i := range crowded[:n] {
		p := &probes[i]
		full := t.mem.bucket(p.a)
		for s := range full.slots {
			i, j := t.hash(full.slots[s].Key()).choices(uint32(p.buckets))
			lines = append(lines, 2*p.start+i+j-p.a)
		}
	}
	return lines
}

func fetch(base unsafe.Pointer, lines []uint32) {
	if len(lines) > 0 {
		prefetch(base, &lines[0], uintptr(len(lines)))
	}
}

// FindTouched is Find for a probe that has been through Touch. The table may have changed since.
func (t *Table) FindTouched(p *Probe) *Slot {
	if p.tag == 0 || p.era != t.era {
		return t.Find(p.Bin, p.Key)
	}
	return find(t.mem.bucket(p.a), t.mem.bucket(p.b), uint32(p.tag), p.Key)
}
