package statedb

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

// busyReports returns two reports of 100 VIPs with 100 servers each, between
// which every count differs and a tenth of the pins.
func busyReports() (reports [2]*Report) {
	for i := range reports {
		r, n := &Report{Agent: Agent{Heartbeat: int64(i)}}, uint64(1e9+i)
		for v := range 100 {
			vip := fmt.Sprint("vip", v)
			r.VIPs = append(r.VIPs, VIP{Name: vip, Status: "active", Connections: int(n), Packets: n, Bytes: n})
			r.SCTs = append(r.SCTs, SCT{VIP: vip, Connections: int(n), Active: int(n)})
			for d := range 100 {
				r.DIPs = append(r.DIPs, DIP{VIP: vip, Name: fmt.Sprint("s", d), Status: "active", Connections: int(n), Packets: n, Bytes: n})
			}
		}
		for p := range MaxPinRows {
			r.Pins = append(r.Pins, Pin{VIP: "vip0", Signature: fmt.Sprintf("%016x", p+i*MaxPinRows/10), DIP: "s0", Bin: p + i*MaxPinRows/10})
		}
		reports[i] = r
	}
	return reports
}

func BenchmarkWrite(b *testing.B) {
	busy := busyReports()
	drained := *busy[0]
	drained.DIPs = slices.Clone(drained.DIPs)
	drained.DIPs[0].Status = "draining"
	for _, c := range []struct {
		name, db string
		writer   func(*sonic.DB) *Writer
		reports  [2]*Report
		audit    bool
	}{
		{"busy", sonic.StateDB, NewWriter, busy, false},
		{"counters", sonic.CountersDB, NewCountersWriter, busy, false},
		{"one row", sonic.StateDB, NewWriter, [2]*Report{busy[0], &drained}, false},
		{"audit", sonic.StateDB, NewWriter, [2]*Report{busy[0], busy[0]}, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			w := c.writer(redistest.Start(b).DB(c.db))
			write(b, w, c.reports[1])
			write(b, w, c.reports[0])
			defer redistest.ReportCost(b)()
			for i := 1; b.Loop(); i++ {
				if c.audit {
					w.audited = time.Time{}
				}
				write(b, w, c.reports[i%2])
			}
		})
	}
}
