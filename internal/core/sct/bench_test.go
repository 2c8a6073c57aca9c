package sct

import (
	"flag"
	"path/filepath"
	"testing"
)

var (
	entries = flag.Uint64("entries", 4_000_000, "the size of the benchmarks' table")
	binsIn  = flag.Uint64("bins", 4000, "its number of bins")
)

// inBatches calls f for the keys numbered from up to to, touching a batch at a time as the core does.
func inBatches(table *Table, from, to uint64, f func(bin uint32, key uint64)) {
	var all [MaxProbes]Probe
	for ; from < to; from += MaxProbes {
		probes := all[:min(MaxProbes, to-from)]
		for i := range probes {
			key := (from + uint64(i)) * 0x9e3779b97f4b % (1 << 48)
			probes[i] = Probe{Key: key, Bin: uint32(uint64(table.hash(^key)) >> 32 * *binsIn >> 32)}
		}
		table.Touch(probes)
		for _, p := range probes {
			f(p.Bin, p.Key)
		}
	}
}

// BenchmarkTable keeps its table in TMPDIR.
func BenchmarkTable(b *testing.B) {
	path := filepath.Join(b.TempDir(), "sct")
	table := mustOpen(b, path)
	defer func() { mustClose(b, table) }()
	insert := func(bin uint32, key uint64) {
		if table.Find(bin, key) == nil {
			table.Insert(bin, key, 0, 1)
		}
	}
	remove := func(bin uint32, key uint64) { table.Delete(bin, table.Find(bin, key)) }
	n, oldest := *entries, uint64(0)
	run := func(name string, pass func()) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				pass()
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(n), "ns/entry")
			b.ReportMetric(float64(table.Bytes())/float64(n), "B/entry")
		})
	}
	run("fill", func() {
		inBatches(table, 0, uint64(table.Total()), remove)
		inBatches(table, 0, n, insert)
	})
	run("find", func() { inBatches(table, 0, n, func(bin uint32, key uint64) { table.Find(bin, key).SetMeta(2) }) })
	run("churn", func() {
		for end := oldest + n; oldest < end; oldest += MaxProbes {
			inBatches(table, oldest+n, oldest+n+MaxProbes, insert)
			inBatches(table, oldest, oldest+MaxProbes, remove)
		}
	})
	run("scan", func() {
		for bin := range uint32(*binsIn) {
			scanAll(table, bin, func(s *Slot) bool { return s.Meta() != 0 })
		}
	})
	run("open", func() {
		mustClose(b, table)
		table = mustOpen(b, path)
	})
}
