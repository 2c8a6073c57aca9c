package orchagent

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/prism-lb/prism/internal/dev/configtest"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

// BenchmarkDrain does what the agent does for each new configuration.
func BenchmarkDrain(b *testing.B) {
	configtest.AtScale(b, func(b *testing.B, rows config.Rows) {
		s, configs := redistest.Start(b), configtest.Drained(rows)
		appl := s.DB(sonic.ApplDB)
		do(b, s.DB(sonic.ConfigDB), routerRow)
		do(b, appl, farRows+"\nHSET ROUTE_TABLE:0.0.0.0/0 nexthop 10.0.2.2 ifname Ethernet8")
		r, a := NewResolver(appl, s.DB(sonic.ConfigDB), s.DB(sonic.StateDB), nil, quietLog()), NewAdvertiser(appl, quietLog())
		r.Set(configs[1], nil)
		background(b, r.Run)
		eventually(b, "10000", func() string {
			routes, _, _ := r.Routes()
			return fmt.Sprint(len(routes))
		})
		for i := 0; b.Loop(); i++ {
			routes, _, _ := r.Routes()
			r.Set(configs[i%2], slices.Collect(maps.Keys(routes)))
			if err := a.Configure(b.Context(), configs[i%2]); err != nil {
				b.Fatal(err)
			}
			if now, _, _ := r.Routes(); !maps.Equal(now, routes) {
				b.Fatal("a drain changed the routes")
			}
		}
	})
}
