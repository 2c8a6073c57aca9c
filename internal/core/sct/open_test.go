package sct

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dev/need"
)

// The sample was written by the first release, with fillSample, in a boot whose
// id was sampleBoot. Every later release must open it: never write it again.
const samplePath = "testdata/version1.sct.gz"

var (
	sampleBoot = [16]byte{1}
	sampleBins = map[uint32]uint64{0: 1, 1: 40, 70_000: 2600, MaxBins - 1: 300}
)

func sampleEntries(bin uint32) map[uint64]value {
	entries := make(map[uint64]value)
	for i := range sampleBins[bin] {
		entries[0xc0000207<<16+i] = value{uint16(i % 5), bin + 1}
	}
	return entries
}

func fillSample(table *Table) {
	table.Header()[7] = 0x0123456789abcdef
	for bin := range sampleBins {
		table.Note(bin)[7] = bin + 7
		for key, v := range sampleEntries(bin) {
			table.Insert(bin, key, v.dip, v.meta)
		}
	}
}

// samplePages returns the sample's size, and those of its pages that are not zero.
var samplePages = sync.OnceValues(func() (size int64, pages map[int64][]byte) {
	packed, err := os.ReadFile(samplePath)
	if err != nil {
		panic(err)
	}
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		panic(err)
	}
	pages = make(map[int64][]byte)
	for page, zeros := make([]byte, 4096), make([]byte, 4096); ; size += 4096 {
		if _, err := io.ReadFull(r, page); err != nil {
			return size, pages
		}
		if !bytes.Equal(page, zeros) {
			pages[size] = bytes.Clone(page)
		}
	}
})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func patch(t *testing.T, path string, at int64, data []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	must(t, err)
	_, err = f.WriteAt(data, at)
	must(t, errors.Join(err, f.Close()))
}

func unpackSample(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sct")
	size, pages := samplePages()
	for at, page := range pages {
		patch(t, path, at, page)
	}
	must(t, os.Truncate(path, size))
	return path
}

func openSample(t *testing.T, path string) *Table {
	t.Helper()
	table, err := open(path, sampleBoot)
	must(t, err)
	t.Cleanup(func() { mustClose(t, table) })
	return table
}

func checkSample(t *testing.T, table *Table) {
	t.Helper()
	must(t, table.Discarded())
	checkSlabs(t, table)
	for bin := range sampleBins {
		if !maps.Equal(contents(t, table, bin), sampleEntries(bin)) || table.Note(bin)[7] != bin+7 {
			t.Errorf("bin %d differs from the sample", bin)
		}
	}
	if table.Header()[7] != 0x0123456789abcdef {
		t.Errorf("the header is %x", table.Header())
	}
}

func TestOpensVersion1(t *testing.T) { checkSample(t, openSample(t, unpackSample(t))) }

// Each of these states lasts for a few instructions, so a random kill seldom finds it.
func TestRecoversFromNarrowWindows(t *testing.T) {
	for name, interrupt := range map[string]func(*Table){
		"entry in both its buckets": func(table *Table) {
			v := table.view(table.bins[1].root)
			for _, offset := range v.list(&table.scratch) {
				s := v.slot(offset)
				from, i := s.home()
				if to, _ := v.choices(table.hash(s.Key())); to != from && to.vacant() != 0 {
					table.head.moving = uint64(table.mem.index(from))<<32 | uint64(table.mem.index(to))
					to.publish(*s, from.tag(i))
					return
				}
			}
			t.Error("no entry can move")
		},
		"length not yet stored": func(table *Table) { table.bins[1].len-- },
		"one half of a split published": func(table *Table) {
			table.reserve(1)
			half, _ := table.build(0, 1, 10, len(classes), []segment{table.bins[1].root})
			table.publish(1, 0, half)
		},
		"slab in two places": func(table *Table) {
			table.reserve(1)
			table.moveSlab(0, table.takeSlab(0))
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := unpackSample(t)
			table := openSample(t, path)
			interrupt(table)
			mustClose(t, table)
			checkSample(t, openSample(t, path))
		})
	}
}

func TestUntrustedFileGivesEmptyTable(t *testing.T) {
	cut := func(size int64) func(*testing.T, string) {
		return func(t *testing.T, path string) { must(t, os.Truncate(path, size)) }
	}
	write := func(at uintptr, data ...byte) func(*testing.T, string) {
		return func(t *testing.T, path string) { patch(t, path, int64(at), data) }
	}
	for name, c := range map[string]struct {
		harm func(*testing.T, string)
		want error
	}{
		"missing":        {func(t *testing.T, path string) { must(t, os.Remove(path)) }, ErrMissing},
		"empty":          {cut(0), ErrMissing},
		"half a header":  {cut(10), ErrDamaged},
		"only a header":  {cut(4096), ErrDamaged},
		"no slabs":       {cut(slabsOffset), ErrDamaged},
		"other content":  {write(0, []byte("#!/bin/sh")...), ErrDamaged},
		"version's bit":  {write(8, 3), ErrDamaged},
		"seed":           {write(unsafe.Offsetof(header{}.seed), 0, 0, 0, 0), ErrDamaged},
		"a slab is gone": {write(slabsOffset, make([]byte, 4*slabBytes)...), ErrDamaged},
		"bins are gone":  {write(binsOffset, make([]byte, 4096)...), ErrDamaged},
		"rebooted":       {write(unsafe.Offsetof(header{}.boot), 2), ErrOtherBoot},
	} {
		t.Run(name, func(t *testing.T) {
			path := unpackSample(t)
			c.harm(t, path)
			table := openSample(t, path)
			if !errors.Is(table.Discarded(), c.want) {
				t.Fatalf("discarded for %v, want %v", table.Discarded(), c.want)
			}
			if table.Total() != 0 || *table.Header() != [8]uint64{} || *table.Note(1) != [8]uint32{} {
				t.Fatal("the new table is not empty")
			}
			fillSample(table)
			mustClose(t, table)
			checkSample(t, openSample(t, path))
		})
	}
}

func TestNewerFormatIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sct")
	newer, err := binary.Append(nil, binary.NativeEndian, identity{[8]byte([]byte(magic)), 2, ^uint32(2)})
	must(t, err)
	patch(t, path, 0, newer)
	if _, err := Open(path); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("got %v, want %v", err, ErrNewerFormat)
	}
	if after, _ := os.ReadFile(path); !bytes.Equal(after, newer) {
		t.Error("the file was changed")
	}
}

func TestSecondOpenIsLockedOut(t *testing.T) {
	path := unpackSample(t)
	first := openSample(t, path)
	if _, err := Open(path); !errors.Is(err, ErrLocked) {
		t.Errorf("got %v, want %v", err, ErrLocked)
	}
	checkSample(t, first)
}

func TestFullFileSystem(t *testing.T) {
	need.Root(t)
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=5m"); err != nil {
		need.Missing(t, "the right to mount a tmpfs")
	}
	defer func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) }()
	path := filepath.Join(dir, "sct")
	table := mustOpen(t, path)
	for range 2 {
		var n uint64
		for table.Insert(uint32(n%100), n, 0, 1) != nil {
			n++
		}
		if n < 100_000 || table.Total() != int(n) {
			t.Fatalf("%d entries fitted, and Total is %d", n, table.Total())
		}
		checkSlabs(t, table)
		for key := range n {
			table.Delete(uint32(key%100), table.Find(uint32(key%100), key))
		}
	}
	// More bins than there is room for: they work, but the file lacks them.
	for bin := uint32(0); bin < 100*binsPerChunk; bin += binsPerChunk {
		table.Note(bin)[0] = 1
		if table.Insert(bin, 1, 0, 1) == nil || table.Note(bin)[0] != 1 {
			t.Fatalf("bin %d does not work", bin)
		}
	}
	mustClose(t, table)
	table = mustOpen(t, path)
	if !errors.Is(table.Discarded(), ErrDamaged) {
		t.Errorf("discarded for %v, want %v", table.Discarded(), ErrDamaged)
	}
	mustClose(t, table)
}
