// Package configtest makes large configurations for tests and benchmarks.
package configtest

import (
	"fmt"
	"testing"

	"github.com/prism-lb/prism/internal/config/resolver"
	"github.com/prism-lb/prism/pkg/config"
)

// Rows returns a valid configuration. Its VIPs are v0000 and so on, and its
// servers, from s00000 on, have loopback addresses.
func Rows(vips, serversEach int) config.Rows {
	rows := config.Rows{}
	for v := range vips {
		rows[fmt.Sprintf("PRISM_VIP|v%04d", v)] = map[string]string{"address": fmt.Sprintf("10.200.%d.%d", v/256, v%256), "port": "80"}
		for d := v * serversEach; d < (v+1)*serversEach; d++ {
			rows[fmt.Sprintf("PRISM_DIP|v%04d|s%05d", v, d)] = map[string]string{"address": fmt.Sprintf("127.1.%d.%d", d/256, d%256), "weight": "2"}
		}
	}
	return rows
}

// Drain returns the ith of the changes that drain the first server of Rows and
// put it back, in turn.
func Drain(i int) config.Rows {
	return config.Rows{"PRISM_DIP|v0000|s00000": {"address": "127.1.0.0", "weight": fmt.Sprint(i % 2 * 2)}}
}

// AtScale runs a benchmark on 10,000 probed servers: in 100 pools, and in one.
func AtScale(b *testing.B, run func(*testing.B, config.Rows)) {
	for _, vips := range []int{100, 1} {
		rows := Rows(vips, 10_000/vips)
		for v := range vips {
			rows[fmt.Sprintf("PRISM_POOL|v%04d", v)] = map[string]string{"health_check": "tcp"}
		}
		b.Run(fmt.Sprint("vips=", vips), func(b *testing.B) {
			b.ReportAllocs()
			run(b, rows)
		})
	}
}

// Drained returns the configuration of rows with the first server drained, and
// with it put back, as the agent would get them.
func Drained(rows config.Rows) (configs [2]config.Config) {
	r := resolver.New(rows)
	for i := range configs {
		configs[i], _ = r.Update(Drain(i))
	}
	return configs
}
