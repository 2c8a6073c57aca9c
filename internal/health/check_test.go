package health

import (
	"maps"
	"net/netip"
	"testing"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

func TestRiseAndFall(t *testing.T) {
	// Answers are + and -. Verdicts are ? for none, U for up and F for failed.
	for _, c := range []struct{ name, answers, verdicts string }{
		{"up at the first good answer", "+", "U"},
		{"one lost probe at the start fails nothing", "-+", "?U"},
		{"dead from the start", "---", "??F"},
		{"falls, then rises", "+---++", "UUUFFU"},
		{"passing and failing in turn stays up", "+-+-+--+--", "UUUUUUUUUU"},
		{"passing and failing in turn stays failed", "---+-+-+-", "??FFFFFFF"},
	} {
		j, got := judge{check: Check{Rise: 2, Fall: 3}}, "?"
		for _, answer := range c.answers {
			changed := j.hear(core.Health{Failed: answer == '-'})
			verdict := map[bool]string{true: "F", false: "U"}[j.verdict.Failed]
			if !j.known {
				verdict = "?"
			}
			if changed != (verdict != got[len(got)-1:]) {
				t.Errorf("%s: after %s, %s is reported as changed = %v", c.name, got, verdict, changed)
			}
			got += verdict
		}
		if got[1:] != c.verdicts {
			t.Errorf("%s: got %s, want %s", c.name, got[1:], c.verdicts)
		}
	}
}

func TestChecksOfAConfiguration(t *testing.T) {
	addr := netip.MustParseAddr("10.0.1.2")
	dips := []config.DIP{{Name: "plain", Address: addr}, {Name: "own", Address: addr, Port: 8080}}
	got := map[string]string{}
	for member, check := range Checks(config.Config{
		VIPs: map[string]config.VIP{"a": {Port: 80, Pool: "tcp"}, "b": {Port: 443, Pool: "http"}, "c": {Port: 1, Pool: "none"}},
		Pools: map[string]config.Pool{
			"tcp":  {HealthCheck: config.HealthTCP, HealthPath: "/unused", DIPs: dips},
			"http": {HealthCheck: config.HealthHTTP, HealthPort: 9000, DIPs: dips},
			"none": {HealthCheck: config.HealthNone, DIPs: dips},
		},
	}) {
		got[member.Of+" "+member.Name] = check.Addr.String() + check.Path
	}
	want := map[string]string{"a plain": "10.0.1.2:80", "a own": "10.0.1.2:8080", "b plain": "10.0.1.2:9000/", "b own": "10.0.1.2:9000/"}
	if !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
