package sct

import (
	"encoding/binary"
	"errors"
	"maps"
	"os"
	"slices"
	"testing"
)

// FuzzOpen harms the sample. Whatever Open makes of it must be a sound table.
// An edit is a byte that picks a page with data in it, two for the place in
// that page, a length, and the bytes to write.
func FuzzOpen(f *testing.F) {
	f.Add([]byte{}, uint32(0))
	f.Add([]byte{0, 48, 0, 8, 1, 0x88, 0x10, 0, 2, 0x88, 0x10, 0}, uint32(0))
	f.Add([]byte{0, 56, 0, 1, 3}, uint32(1<<20))
	for page := range byte(12) {
		f.Add([]byte{page, 0, 0, 1, 9, page, 8, 0, 8, 1, 0, 0, 0, 0, 1, 0, 0x80}, uint32(0))
	}
	size, pages := samplePages()
	starts := slices.Sorted(maps.Keys(pages))
	f.Fuzz(func(t *testing.T, edits []byte, cut uint32) {
		path := unpackSample(t)
		for len(edits) > 4 {
			n := min(int(edits[3]), len(edits)-4)
			patch(t, path, starts[int(edits[0])%len(starts)]+int64(binary.LittleEndian.Uint16(edits[1:])%4096), edits[4:4+n])
			edits = edits[4+n:]
		}
		must(t, os.Truncate(path, size-int64(cut)%size))
		table, err := open(path, sampleBoot)
		if errors.Is(err, ErrNewerFormat) {
			return
		}
		must(t, err)
		defer mustClose(t, table)
		checkSlabs(t, table)
		for bin := range sampleBins {
			contents(t, table, bin)
			for key := range uint64(500) {
				if table.Find(bin, key) == nil && table.Insert(bin, key, 0, 1) == nil {
					t.Fatalf("bin %d has no room", bin)
				}
			}
			scanAll(table, bin, func(s *Slot) bool { return s.Key()%8 == 0 })
			contents(t, table, bin)
		}
		checkSlabs(t, table)
	})
}
