// Package sct is the storage of the software connection table: a hash table
// for each bin, off the Go heap, in a file that outlasts kill -9. The caller
// gives the meaning to a slot's meta word, a bin's note and the header.
//
// A bin's entries are split by hash prefix into segments of at most 32 KiB. A
// segment is a cuckoo table of 64-byte buckets, five slots each, so a lookup
// reads two cache lines and a delete leaves no trace. It is copied to a
// slightly larger or smaller one as it fills and empties, which keeps it about
// four fifths full and bounds the work of any call. Segments of one size are
// packed into slabs, and slabs into the start of the file.
//
// Every change takes effect in one aligned store: a bucket's tags for an entry,
// an owner word for a segment. All else that a lookup needs is worked out again
// by Open. Nothing is synced, so a file is trusted only until the next boot.
//
// Keep the file on tmpfs (under /run). On a disk the kernel write-protects each
// page that it writes back, and the next store to it takes a page fault; and a
// copy-on-write file system cannot promise the room that the table reserves.
package sct

// MaxBins is one more than the highest bin.
const MaxBins = 1 << 20

// Table is a set of connections for each bin. It is for one goroutine at a time.
type Table struct {
	mem       *memory
	head      *header
	bins      *[MaxBins]binLine
	ready     [binChunks]bool // the chunks of bins that may be touched
	seed      [2]uint64
	total     int
	discarded error

	dirs     []directory // of the bins that have several segments; index 0 is unused
	freeDirs []uint32
	classes  []classState
	spare    []uint32 // empty slabs below head.slabs
	scratch  slotList
	part     Part

	era   uint32                          // changes whenever a segment does, which outdates what Touch has found
	lines [bucketSlots * MaxProbes]uint32 // for Touch
}

// binLine is a bin's cache line. Open works out root and dir again, and checks
// len against the entries it finds.
type binLine struct {
	note [8]uint32
	root segment // the only segment, if dir is 0
	len  uint32
	dir  uint32
	_    [12]byte
}

// Header returns the caller's own words, which are zero in a new table.
func (t *Table) Header() *[8]uint64 { return &t.head.user }

// Note returns the caller's own words for a bin. They are 8-byte aligned, stay
// at one address until Close, and share the cache line that Find reads.
func (t *Table) Note(bin uint32) *[8]uint32 { return &t.line(bin).note }

func (t *Table) line(bin uint32) *binLine {
	if !t.ready[bin/binsPerChunk] {
		t.readyChunk(bin / binsPerChunk)
	}
	return &t.bins[bin]
}

// Find returns the slot of a 48-bit key, or nil.
func (t *Table) Find(bin uint32, key uint64) *Slot {
	if !t.ready[bin/binsPerChunk] {
		return nil
	}
	h := t.hash(key)
	seg := t.segmentAt(&t.bins[bin], h.position())
	if !seg.exists() {
		return nil
	}
	a, b := t.view(*seg).choices(h)
	return find(a, b, h.tag(), key)
}

// Insert adds a 48-bit key, which must be absent. It returns nil when the file
// system or the table (32 GiB) has no room.
func (t *Table) Insert(bin uint32, key uint64, dip uint16, meta uint32) *Slot {
	line, h := t.line(bin), t.hash(key)
	for canGrow := true; ; canGrow = t.grow(bin, h.position()) {
		seg := t.counted(line, h.position())
		if seg.exists() && (int(seg.count) < classes[seg.class].limit || !canGrow) {
			if b := t.roomFor(t.view(*seg), h); b != nil {
				s := b.publish(Slot{lo: uint32(key), hi: uint16(key >> 32), dip: dip, meta: meta}, h.tag())
				seg.count++
				line.len++
				t.total++
				return s
			}
		}
		if !canGrow {
			return nil
		}
	}
}

// Delete removes a slot that Find or Insert returned for this bin.
func (t *Table) Delete(bin uint32, s *Slot) {
	line, at := &t.bins[bin], t.hash(s.Key()).position()
	seg := t.counted(line, at)
	t.remove(line, seg, s)
	if seg.sparse() {
		t.shrink(bin, at)
	}
}

func (t *Table) remove(line *binLine, seg *segment, s *Slot) {
	s.vacate()
	seg.count--
	line.len--
	t.total--
}

// Len returns the number of entries in a bin.
func (t *Table) Len(bin uint32) int {
	if !t.ready[bin/binsPerChunk] {
		return 0
	}
	return int(t.bins[bin].len)
}

// Total returns the number of entries in all bins.
func (t *Table) Total() int { return t.total }

// Bytes returns the memory, or the room in the file system, that the table has reserved.
func (t *Table) Bytes() int {
	n := headerBytes + t.mem.size - slabsOffset
	for _, ready := range &t.ready {
		if ready {
			n += binChunkBytes
		}
	}
	return n
}
