package store

import (
	"testing"

	"github.com/prism-lb/prism/internal/config/configtest"
)

// BenchmarkSave saves the rows of 100 VIPs and 10,000 servers.
func BenchmarkSave(b *testing.B) {
	d, rows := open(b, b.TempDir()), configtest.Rows(100, 100)
	b.ReportAllocs()
	for b.Loop() {
		if err := d.Save("f", rows); err != nil {
			b.Fatal(err)
		}
	}
}
