package sct

import (
	"sort"
	"sync/atomic"
)

// Version 1 of the file, in the machine's byte order:
//
//	0       header
//	2 MiB   a binLine for each bin; sparse, in chunks that the header lists
//	66 MiB  slabs of 256 KiB
//
// A slab is a word that holds its class plus one (or zero), an owner word for
// each of its segments, and from the next cache line on the segments. The
// classes' sizes, the hash and its use are part of the format.
const (
	formatVersion = 1
	magic         = "PRISMSCT"

	headerBytes   = 64 << 10 // the largest page size
	binsOffset    = 2 << 20
	binChunkBytes = 64 << 10
	binsPerChunk  = binChunkBytes / bucketBytes
	binChunks     = MaxBins / binsPerChunk
	slabsOffset   = binsOffset + binChunks*binChunkBytes
	slabBytes     = 256 << 10
	slabBuckets   = slabBytes / bucketBytes
	maxBytes      = 32 << 30
)

// identity starts the file in every version.
type identity struct {
	Magic      [8]byte
	Version    uint32
	NotVersion uint32 // tells a newer file from a damaged one
}

type header struct {
	identity
	boot   [16]byte // the boot in which the file was written
	seed   [2]uint64
	moving uint64 // see Table.move
	slabs  uint32 // how many slabs may hold segments
	spoilt uint32 // not zero once a chunk of bins has had to live outside the file
	user   [8]uint64
	chunks [binChunks]uint8 // not zero for a chunk of bins that is in the file
}

// owner says whose a segment is. Zero is nobody's.
type owner uint64

func newOwner(bin, start uint32, depth uint8) owner {
	return 1<<63 | owner(depth)<<40 | owner(start)<<20 | owner(bin)
}

func (o owner) bin() uint32   { return uint32(o) % MaxBins }
func (o owner) start() uint32 { return uint32(o>>20) % positions }
func (o owner) depth() uint8  { return uint8(o >> 40) }

func (o *owner) store(v owner) { atomic.StoreUint64((*uint64)(o), uint64(v)) }

// class is a size of segment.
type class struct {
	buckets int
	perSlab int
	first   int // the bucket of a slab at which its first segment starts

	limit int // the count at which a segment grows
	ideal int // the highest count for which a new segment is given this class
	floor int // the count below which it shrinks
}

// The sizes are about an eighth apart, and the larger ones divide a slab evenly.
var classes = newClasses(1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 18, 20, 23, 26, 29, 33, 37, 42, 47, 53, 60,
	67, 75, 85, 95, 107, 120, 136, 151, 170, 194, 215, 240, 272, 292, 314, 341, 372, 409, 454, maxBuckets)

const maxBuckets = 511

// mergeLimit is the most entries of two siblings that merge: well below the
// 2,299 at which a segment splits.
const mergeLimit = 1400

func newClasses(sizes ...int) []class {
	all := make([]class, len(sizes))
	for i, buckets := range sizes {
		const ownerBytes = 8
		n := (slabBytes - ownerBytes) / (buckets*bucketBytes + ownerBytes)
		slots := buckets * bucketSlots
		all[i] = class{
			buckets: buckets,
			perSlab: n,
			first:   ((n+1)*ownerBytes + bucketBytes - 1) / bucketBytes,
			limit:   slots * 90 / 100,
			ideal:   slots * 83 / 100,
			floor:   max(1, slots*69/100-4),
		}
	}
	all[0].limit = bucketSlots
	return all
}

func classFor(count int) int {
	return sort.Search(len(classes)-1, func(i int) bool { return classes[i].ideal >= count })
}
