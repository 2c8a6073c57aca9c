package redistest

import (
	"syscall"
	"testing"
)

// ReportCost has a benchmark report its memory and, once done is called, its CPU
// time. Unlike the elapsed time, that leaves out Redis's share.
func ReportCost(b *testing.B) (done func()) {
	used := func() int64 {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	b.ReportAllocs()
	before := used()
	return func() { b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op") }
}
