package agent_test

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/agenttest"
)

// BenchmarkIdle measures the CPU that 1,000 VIPs of 10 servers take with no
// traffic, the target's share included.
func BenchmarkIdle(b *testing.B) {
	r, ctx := agenttest.New(b), b.Context()
	rows := r.Config.Pipeline()
	for v := range 1000 {
		rows.HSet(ctx, fmt.Sprint("PRISM_VIP|v", v), "address", fmt.Sprintf("10.201.%d.%d", v/250, v%250+1), "port", 80, "bins", 100)
		for d := range 10 {
			rows.HSet(ctx, fmt.Sprintf("PRISM_DIP|v%d|s%d", v, d), "address", fmt.Sprintf("10.%d.%d.%d", 100+d, v/250, v%250+1))
		}
	}
	if _, err := rows.Exec(ctx); err != nil {
		b.Fatal(err)
	}
	r.AddWeb(1)
	r.Start()
	r.Settle()
	r.Await("PRISM_VIP_TABLE|v999", "status", "active")
	time.Sleep(2 * time.Second) // for the last reports
	before := cpuTime(b)
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(100*float64(cpuTime(b)-before)/float64(b.Elapsed()), "%CPU")
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
