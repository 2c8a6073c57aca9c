package health

import (
	"context"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/configtest"
	"github.com/prism-lb/prism/pkg/config"
)

// BenchmarkDrain does what the agent does for each new configuration.
func BenchmarkDrain(b *testing.B) {
	configtest.AtScale(b, func(b *testing.B, rows config.Rows) {
		configs := configtest.Drained(rows)
		m := NewMonitor()
		defer m.Close()
		m.ask = func(Probe, context.Context) error { return nil }
		for m.Set(Checks(configs[1])); len(m.Verdicts()) < 10_000; {
			time.Sleep(100 * time.Millisecond)
		}
		for i := 0; b.Loop(); i++ {
			m.Set(Checks(configs[i%2]))
			m.Verdicts()
		}
	})
}
