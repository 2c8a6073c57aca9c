package sct

import "unsafe"

const (
	// reach bounds the distance between a key's two buckets, which so are
	// mostly in one page and cost one TLB miss.
	reach = 24
	// maxMoves bounds the chain of entries that move to make room for one.
	maxMoves = 4
)

// view is a segment's buckets.
type view struct {
	first unsafe.Pointer
	n     uint32
}

func (t *Table) view(seg segment) view {
	return view{unsafe.Pointer(t.mem.bucket(seg.start)), uint32(seg.buckets)}
}

func (v view) bucket(i uint32) *bucket { return (*bucket)(unsafe.Add(v.first, uintptr(i)*bucketBytes)) }

func (v view) buckets() []bucket { return unsafe.Slice((*bucket)(v.first), v.n) }

// choices returns the two buckets, of n, where a key may be.
func (h hash) choices(n uint32) (i, j uint32) {
	i = uint32(uint16(h)) * n >> 16
	j = i + 1 + uint32(h)>>16*min(n-1, reach)>>16 - n
	return i, j + n&uint32(int32(j)>>31)
}

func (v view) choices(h hash) (a, b *bucket) {
	i, j := h.choices(v.n)
	return (*bucket)(unsafe.Add(v.first, i*bucketBytes)), (*bucket)(unsafe.Add(v.first, j*bucketBytes))
}

// touch starts to load all the buckets. The CPU's own prefetcher stops at each
// page boundary, so the pages go first, for their TLB misses to overlap.
func (v view) touch() {
	const perPage = 4096 / bucketBytes
	prefetchEvery(v.first, uintptr(v.n+perPage-1)/perPage, perPage*bucketBytes)
	prefetchEvery(v.first, uintptr(v.n), bucketBytes)
}

// slotList has room for the byte offset of each slot in a segment.
type slotList [4096]uint16

// list returns the offsets of the slots in use. It does not branch on them,
// which makes listing and then visiting faster than doing both in one loop.
func (v view) list(buf *slotList) []uint16 {
	const size = uint32(len(buf))
	var n uint32
	v.touch()
	for i := range v.n {
		used, offset := ^v.bucket(i).vacant()>>(tagBits-1), uint16(i*bucketBytes)
		buf[n%size] = offset
		n += used & 1
		buf[n%size] = offset + slotBytes
		n += used >> tagBits & 1
		buf[n%size] = offset + 2*slotBytes
		n += used >> (2 * tagBits) & 1
		buf[n%size] = offset + 3*slotBytes
		n += used >> (3 * tagBits) & 1
		buf[n%size] = offset + 4*slotBytes
		n += used >> (4 * tagBits) & 1
	}
	return buf[:n]
}

func (v view) slot(offset uint16) *Slot { return (*Slot)(unsafe.Add(v.first, offset)) }

// roomFor returns one of a key's buckets with a free slot, or nil.
func (t *Table) roomFor(v view, h hash) *bucket {
	a, b := v.choices(h)
	if best := emptier(a, b); best.vacant() != 0 {
		return best
	}
	// Shorter chains are tried first, so the one found has no cycle.
	for moves := 1; moves <= maxMoves; moves++ {
		if t.evict(v, a, moves) {
			return a
		}
		if t.evict(v, b, moves) {
			return b
		}
	}
	return nil
}

// evict frees a slot of a full bucket by a chain of so many moves, if there is one.
func (t *Table) evict(v view, from *bucket, moves int) bool {
	var others [bucketSlots]*bucket
	for i := range others {
		a, b := v.choices(t.hash(from.slots[i].Key()))
		others[i] = (*bucket)(unsafe.Add(unsafe.Pointer(a), uintptr(unsafe.Pointer(b))-uintptr(unsafe.Pointer(from))))
	}
	if moves > 1 {
		for i, to := range others {
			if t.evict(v, to, moves-1) {
				t.move(from, uint(i), to)
				return true
			}
		}
		return false
	}
	// All five are read before any is judged, so that their cache misses overlap.
	var best uint32
	for i, to := range others {
		best = max(best, to.vacant()|uint32(i))
	}
	if best < bucketSlots {
		return false
	}
	i := uint(best % 8)
	t.move(from, i, others[i])
	return true
}

// move takes an entry to its other bucket. It is in both for a moment, so the
// header names them for finishMove.
func (t *Table) move(from *bucket, i uint, to *bucket) {
	storeInOrder(&t.head.moving, uint64(t.mem.index(from))<<32|uint64(t.mem.index(to)))
	to.publish(from.slots[i], from.tag(i))
	from.slots[i].vacate()
	storeInOrder(&t.head.moving, 0)
}

// finishMove removes the older copy of an entry that was moving when the process died.
func finishMove(from, to *bucket) {
	for i := range uint(bucketSlots) {
		if tag := from.tag(i); tag != 0 && find(to, to, tag, from.slots[i].Key()) != nil {
			from.slots[i].vacate()
		}
	}
}
