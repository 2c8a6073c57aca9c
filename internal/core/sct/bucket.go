package sct

import (
	"math/bits"
	"unsafe"
)

// Slot is one connection. A pointer to it is good until the next Insert,
// Delete or Scan of any bin. Each setter is a single store.
type Slot struct {
	lo   uint32
	hi   uint16
	dip  uint16
	meta uint32
}

// Key returns the 48-bit key.
func (s *Slot) Key() uint64 { return uint64(s.lo) | uint64(s.hi)<<32 }

// DIP returns the id of the connection's server.
func (s *Slot) DIP() uint16 { return s.dip }

// Meta returns the caller's word.
func (s *Slot) Meta() uint32 { return s.meta }

// SetDIP changes the connection's server.
func (s *Slot) SetDIP(dip uint16) { s.dip = dip }

// SetMeta changes the caller's word.
func (s *Slot) SetMeta(meta uint32) { s.meta = meta }

const (
	bucketBytes = 64
	bucketSlots = 5
	slotBytes   = 12

	tagBits = 6
	tagMask = 1<<tagBits - 1
	// The lowest and the highest bit of each tag, for two buckets side by side.
	tagOnes = 0o0101010101 | 0o0101010101<<32
	tagTops = tagOnes << (tagBits - 1)
)

// bucket is one cache line. A slot is in use if its tag, six bits of its key's
// hash, is not zero.
type bucket struct {
	slots [bucketSlots]Slot
	tags  uint32
}

// zeroTags returns the top bit of each tag that is zero.
func zeroTags(tags uint64) uint64 {
	const low = tagTops - tagOnes
	return ^(tags&low + low | tags) & tagTops
}

// vacant has a bit for each free slot.
func (b *bucket) vacant() uint32 { return uint32(zeroTags(uint64(b.tags))) }

func (b *bucket) tag(i uint) uint32 { return b.tags >> (i * tagBits % 32) & tagMask }

func (b *bucket) firstVacant() uint { return uint(bits.TrailingZeros32(b.vacant())) / tagBits }

// storeInOrder is a store that the compiler can neither drop nor move. That is all
// that a killed process needs, since it has made its stores in program order on any
// CPU; an atomic store would also wait for every cache miss before it.
//
//go:noinline
func storeInOrder[W uint32 | uint64](word *W, value W) { *word = value }

// publish fills a free slot.
func (b *bucket) publish(s Slot, tag uint32) *Slot {
	i := b.firstVacant()
	b.slots[i] = s
	storeInOrder(&b.tags, b.tags|tag<<(i*tagBits%32))
	return &b.slots[i]
}

// home returns the slot's bucket, and its index there.
func (s *Slot) home() (*bucket, uint) {
	offset := uintptr(unsafe.Pointer(s)) % bucketBytes
	return (*bucket)(unsafe.Add(unsafe.Pointer(s), -int(offset))), uint(offset) / slotBytes
}

func (s *Slot) vacate() {
	b, i := s.home()
	b.tags &^= tagMask << (i * tagBits % 32)
}

// pick returns a if which is 0 and b if it is 1. Which is a coin toss in every
// use, and a branch on it would be mispredicted half the time.
func pick(a, b *bucket, which uint) *bucket {
	return (*bucket)(unsafe.Add(unsafe.Pointer(a), (uintptr(unsafe.Pointer(b))-uintptr(unsafe.Pointer(a)))&-uintptr(which)))
}

func find(a, b *bucket, tag uint32, key uint64) *Slot {
	for m := zeroTags((uint64(a.tags) | uint64(b.tags)<<32) ^ uint64(tag)*tagOnes); m != 0; m &= m - 1 {
		bit := uint(bits.TrailingZeros64(m))
		// The top bit of tag i is bit 6i+5, and slot i starts at byte 12i.
		s := (*Slot)(unsafe.Add(unsafe.Pointer(pick(a, b, bit/32)), (bit%32-(tagBits-1))*(slotBytes/tagBits)))
		if s.Key() == key {
			return s
		}
	}
	return nil
}

// emptier returns the bucket that has more free slots.
func emptier(a, b *bucket) *bucket {
	return pick(a, b, uint(bits.OnesCount32(a.vacant())-bits.OnesCount32(b.vacant()))>>(bits.UintSize-1))
}

// hash decides everything about a key's place: from the top, 20 bits of
// position, 12 for the tag, 16 for the second bucket and 16 for the first.
type hash uint64

// hash is keyed by the table's secret seed, so that clients cannot choose keys that collide.
func (t *Table) hash(key uint64) hash {
	hi, lo := bits.Mul64(key^t.seed[0], 0x9e3779b97f4a7c15)
	hi, lo = bits.Mul64(hi^t.seed[1], lo^0xd6e8feb86659fd93)
	return hash(hi ^ lo)
}

func (h hash) position() uint32 { return uint32(h >> (64 - maxDepth)) }

func (h hash) tag() uint32 { return 1 + uint32(h>>32)&0xfff*tagMask>>12 }
