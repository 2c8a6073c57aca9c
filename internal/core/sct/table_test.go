package sct

import (
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"unsafe"

	"pgregory.net/rapid"
)

type value struct {
	dip  uint16
	meta uint32
}

// fataler is what testing.T and rapid.T share.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func mustOpen(t fataler, path string) *Table {
	t.Helper()
	table, err := Open(path)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return table
}

func mustClose(t fataler, table *Table) {
	t.Helper()
	if err := table.Close(); err != nil {
		t.Fatalf("%v", err)
	}
}

func scanAll(table *Table, bin uint32, visit func(*Slot) bool) {
	for at, done := Cursor(0), false; !done; {
		at, done = table.Scan(bin, at, Each(visit))
	}
}

// contents returns a bin's entries, having checked that Scan, Find and Len agree.
func contents(t fataler, table *Table, bin uint32) map[uint64]value {
	t.Helper()
	got := make(map[uint64]value, table.Len(bin))
	scanAll(table, bin, func(s *Slot) bool {
		if _, twice := got[s.Key()]; twice || table.Find(bin, s.Key()) != s {
			t.Fatalf("bin %d: key %#x is there twice, or cannot be found", bin, s.Key())
		}
		got[s.Key()] = value{s.DIP(), s.Meta()}
		return true
	})
	if len(got) != table.Len(bin) {
		t.Fatalf("bin %d: scanned %d entries, but Len is %d", bin, len(got), table.Len(bin))
	}
	return got
}

// checkSlabs checks that the classes have no gaps, and that no segment or slab has leaked.
func checkSlabs(t fataler, table *Table) {
	t.Helper()
	slabs, entries := len(table.spare), 0
	for class, c := range table.classes {
		slabs += len(c.slabs)
		for n := range len(c.slabs) * classes[class].perSlab {
			seg := table.numbered(class, n)
			o := *table.ownerOf(seg)
			if (o != 0) != (n < c.used) {
				t.Fatalf("class %d uses %d segments, but number %d has owner %#x", class, c.used, n, o)
			}
			if o == 0 {
				continue
			}
			linked := table.counted(&table.bins[o.bin()], o.start())
			if linked.start != seg.start || int(linked.count) != len(table.view(seg).list(&table.scratch)) {
				t.Fatalf("segment %+v of bin %d is linked as %+v", seg, o.bin(), linked)
			}
			entries += int(linked.count)
		}
	}
	if slabs != int(table.head.slabs) || entries != table.Total() {
		t.Fatalf("found %d of %d slabs, and %d of %d entries", slabs, table.head.slabs, entries, table.Total())
	}
}

func TestAgreesWithMap(t *testing.T) {
	dir := t.TempDir()
	bins := []uint32{0, 1, 1023, 1024, MaxBins - 1}
	rapid.Check(t, func(t *rapid.T) {
		path := filepath.Join(dir, "sct")
		table := mustOpen(t, path)
		defer func() { _ = table.mem.file.Truncate(0); mustClose(t, table) }()
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		want := map[uint32]map[uint64]value{}
		for _, bin := range bins {
			want[bin] = map[uint64]value{}
		}
		var stale Probe // touched before any number of changes
		drawBin := func(t *rapid.T) uint32 { return rapid.SampledFrom(bins).Draw(t, "bin") }
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				bin, mask := drawBin(t), uint64(1)<<rapid.SampledFrom([]int{48, 13, 3}).Draw(t, "key bits")-1
				for range rapid.SampledFrom([]int{1, 7, 300, 5000}).Draw(t, "n") {
					key, v := rng.Uint64()&mask, value{uint16(rng.Uint32()), rng.Uint32() | 1}
					probes := []Probe{{Bin: bin, Key: key, New: true}}
					table.Touch(probes)
					if table.FindTouched(&stale) != table.Find(stale.Bin, stale.Key) {
						t.Fatalf("an old probe for %#x finds another slot than Find", stale.Key)
					}
					if rng.IntN(20) == 0 {
						stale = probes[0]
					}
					s := table.FindTouched(&probes[0])
					if _, present := want[bin][key]; present != (s != nil) {
						t.Fatalf("Find(%#x) = %v, but the map says %v", key, s, present)
					}
					if s != nil {
						s.SetDIP(v.dip)
						s.SetMeta(v.meta)
					} else if s = table.Insert(bin, key, v.dip, v.meta); s.Key() != key {
						t.Fatalf("Insert(%#x) returned the slot of %#x", key, s.Key())
					}
					want[bin][key] = v
				}
			},
			"delete": func(t *rapid.T) {
				bin, percent := drawBin(t), rapid.IntRange(0, 100).Draw(t, "percent kept")
				for _, key := range slices.Sorted(maps.Keys(want[bin])) {
					if rng.IntN(100) >= percent {
						table.Delete(bin, table.Find(bin, key))
						delete(want[bin], key)
					}
				}
			},
			"sweep": func(t *rapid.T) {
				bin, percent := drawBin(t), rapid.Uint32Range(0, 100).Draw(t, "percent kept")
				scanAll(table, bin, func(s *Slot) bool { return s.Meta()%100 < percent })
				maps.DeleteFunc(want[bin], func(_ uint64, v value) bool { return v.meta%100 >= percent })
			},
			"reopen": func(t *rapid.T) {
				mustClose(t, table)
				stale = Probe{}
				if table = mustOpen(t, path); table.Discarded() != nil {
					t.Fatalf("%v", table.Discarded())
				}
			},
			"": func(t *rapid.T) { checkSlabs(t, table) },
		})
		for _, bin := range bins {
			if got := contents(t, table, bin); !maps.Equal(got, want[bin]) {
				t.Fatalf("bin %d has %d entries that differ from the map's %d", bin, len(got), len(want[bin]))
			}
		}
	})
}

func TestScanVisitsOnceWhileTheBinChanges(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 10 {
		table := NewMemory()
		const stay = 3000
		for key := range uint64(stay) {
			table.Insert(7, key, 0, 1)
		}
		end := uint64(stay)
		var visits [stay]int
		for at, done := Cursor(0), false; !done; {
			target := stay + rng.Uint64N(2)*rng.Uint64N(40_000)
			for ; end < target; end++ {
				table.Insert(7, end, 0, 1)
			}
			for ; end > target; end-- {
				table.Delete(7, table.Find(7, end-1))
			}
			n := 0
			at, done = table.Scan(7, at, Each(func(s *Slot) bool {
				if n++; s.Key() < stay {
					visits[s.Key()]++
				}
				return true
			}))
			if n > MaxPart {
				t.Fatalf("one call visited %d entries", n)
			}
		}
		if low, high := slices.Min(visits[:]), slices.Max(visits[:]); low != 1 || high != 1 {
			t.Fatalf("entries were visited from %d to %d times", low, high)
		}
		mustClose(t, table)
	}
}

// The keys are consecutive ports and addresses, which a weak hash would cluster.
func TestMemoryFollowsTheEntries(t *testing.T) {
	const n, fixed = 1 << 20, 8 << 20
	for _, bins := range []uint64{1, 10, 1000, 10_000} {
		table := NewMemory()
		binOf := func(key uint64) uint32 { return uint32(key * 0x9e3779b97f4a7c15 >> 32 % bins) }
		check := func(when string) {
			t.Helper()
			checkSlabs(t, table)
			if most := fixed + 17*table.Total(); table.Bytes() > most {
				t.Errorf("%d bins, %s: %d entries take %d bytes, want at most %d", bins, when, table.Total(), table.Bytes(), most)
			}
		}
		for key := range uint64(n) {
			table.Insert(binOf(key), key, 0, 1)
		}
		check("filled")
		for key := range uint64(n) {
			table.Delete(binOf(key), table.Find(binOf(key), key))
			table.Insert(binOf(key+n), key+n, 0, 1)
		}
		check("after churn")
		for _, keep := range []uint64{n / 8, 0} {
			for bin := range uint32(bins) {
				scanAll(table, bin, func(s *Slot) bool { return s.Key() < n+keep })
			}
			check("emptying")
		}
		if table.Total() != 0 || table.head.slabs > maxSpare {
			t.Errorf("%d bins: %d entries and %d slabs are left", bins, table.Total(), table.head.slabs)
		}
		mustClose(t, table)
	}
}

func TestClassesFitTheirSlabs(t *testing.T) {
	for i, c := range classes {
		if end := c.first + c.perSlab*c.buckets; end > slabBuckets || end < slabBuckets*98/100 {
			t.Errorf("class %d ends at bucket %d of %d", i, end, slabBuckets)
		}
		if i > 0 && classFor(c.floor-1) >= i {
			t.Errorf("class %d would shrink into itself", i)
		}
	}
}

func TestLayout(t *testing.T) {
	got := [...]uintptr{unsafe.Sizeof(Slot{}), unsafe.Sizeof(bucket{}), unsafe.Sizeof(binLine{}), unsafe.Sizeof(header{})}
	if want := [...]uintptr{slotBytes, bucketBytes, bucketBytes, 1152}; got != want {
		t.Errorf("sizes of slot, bucket, bin and header are %v, want %v", got, want)
	}
}
