package sonic_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

// watchMany returns a database with 10,000 rows, and the watch that has read them.
func watchMany(b *testing.B, events string) (*sonic.DB, *watch) {
	db := redistest.Start(b).DB(sonic.ConfigDB)
	do(b, db, "CONFIG", "SET", "notify-keyspace-events", events)
	do(b, db, "EVAL", `for i = 1, 10000 do redis.call('HSET', 'T|' .. i, 'address', '10.0.1.2', 'weight', '2') end return 0`, 0)
	w := startWatch(b, db, tables("T"))
	receive(b, w.changes)
	b.ReportAllocs()
	return db, w
}

// BenchmarkWatchOneRow times a write and its way to OnChange.
func BenchmarkWatchOneRow(b *testing.B) {
	db, w := watchMany(b, "AKE")
	for i := 0; b.Loop(); i++ {
		do(b, db, "HSET", "T|1", "weight", strconv.Itoa(i%2))
		receive(b, w.changes)
	}
}

// BenchmarkWatchIdle gives the cost of a second in which nothing changes, with
// keyspace events and without. Redis's own share is left out.
func BenchmarkWatchIdle(b *testing.B) {
	for name, events := range map[string]string{"events": "AKE", "silent": ""} {
		b.Run(name, func(b *testing.B) {
			watchMany(b, events)
			defer redistest.ReportCost(b)()
			for b.Loop() {
				time.Sleep(time.Second)
			}
		})
	}
}
