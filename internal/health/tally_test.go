package health

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestAPoolThatChangesTogetherIsReportedTogether(t *testing.T) {
	const fault, fixed = 11 * time.Second, 31 * time.Second
	during := func(at time.Duration) bool { return at >= fault && at < fixed }
	for _, c := range []struct {
		name   string
		bad    func(server int, at time.Duration) bool
		counts []int // of failed servers, as the caller sees them change
		first  time.Duration
	}{
		{"all", func(_ int, at time.Duration) bool { return during(at) }, []int{4, 0}, 16 * time.Second},
		{"one", func(s int, at time.Duration) bool { return s == 0 && during(at) }, []int{1, 0}, 16 * time.Second},
		{"one, while the others lose two probes", func(s int, at time.Duration) bool {
			return during(at) && (s == 0 || at > 13*time.Second && at < 17*time.Second)
		}, []int{1, 0}, 18 * time.Second},
		{"one comes back while the others flap out of step", func(s int, at time.Duration) bool {
			return during(at) || at >= fixed && s > 0 && (int(at/(2*time.Second))+s)%2 == 0
		}, []int{4, 3}, 16 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			m, start := NewMonitor(), time.Now()
			defer m.Close()
			m.ask = func(p Probe, _ context.Context) error {
				if c.bad(int(p.Addr.Addr().As4()[3]), time.Since(start)) {
					return errors.New("bad")
				}
				return nil
			}
			m.Set(maps.All(pool(4, "web")))
			counts, first := []int{0}, time.Duration(0)
			for end := time.After(time.Minute); end != nil; {
				select {
				case <-end:
					end = nil
				case <-m.Changed():
					failed := 0
					for _, verdict := range m.Verdicts() {
						if verdict.Failed {
							failed++
						}
					}
					if counts = slices.Compact(append(counts, failed)); first == 0 && failed > 0 {
						first = time.Since(start).Truncate(time.Second)
					}
				}
			}
			if !slices.Equal(counts[1:], c.counts) || first != c.first {
				t.Errorf("%s: got %v from %v on, want %v from %v on", c.name, counts[1:], first, c.counts, c.first)
			}
		})
	}
}
