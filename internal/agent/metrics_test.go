package agent_test

import (
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"
)

func scrape(address string) string {
	resp, err := http.Get("http://" + address + "/metrics")
	if err != nil {
		return ""
	}
	defer func() { _ = resp.Body.Close() }()
	text, _ := io.ReadAll(resp.Body)
	return string(text)
}

func readDoc(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestMetrics(t *testing.T) {
	r, conns, _ := serving(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := taken.Addr().String()
	r.Set("PRISM_GLOBAL|global", "metrics_address", address)
	r.AwaitLog("cannot serve metrics")
	_ = taken.Close()
	drain(r, 1, conns)
	var text string
	r.Until("the metrics show the drain", func() bool {
		text = scrape(address)
		return strings.Contains(text, `prism_dip_status{dip="s1",status="draining",vip="web"} 1`)
	})
	if !regexp.MustCompile(`prism_dip_drain_left_seconds\{dip="s1",vip="web"\} [89]\d\d\n`).MatchString(text) {
		t.Errorf("s1's drain should have about an idle_timeout left:\n%s", text)
	}
	if !strings.Contains(text, "\nprism_sct_entries 400\n") || strings.Contains(text, "198.18.") {
		t.Errorf("the count is wrong, or a label names a client:\n%s", text)
	}

	r.End(conns)
	r.Until("the metrics count the closed connections", func() bool {
		return strings.Contains(scrape(address), `prism_removed_connections_total{reason="closed"} 400`)
	})

	names := regexp.MustCompile(`prism_[a-z_]+`)
	manual := readDoc(t, "state.md")
	for _, match := range regexp.MustCompile(`# TYPE (prism_\w+)`).FindAllStringSubmatch(text, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("docs/state.md does not describe %s", match[1])
		}
	}
	var alerts struct {
		Groups []struct{ Rules []struct{ Expr string } }
	}
	if err := yaml.Unmarshal([]byte(readDoc(t, "alerts.yml")), &alerts); err != nil || len(alerts.Groups) == 0 {
		t.Fatalf("docs/alerts.yml has no rules: %v", err)
	}
	for _, rule := range alerts.Groups[0].Rules {
		for _, name := range names.FindAllString(rule.Expr, -1) {
			if !strings.Contains(text, "# TYPE "+name+" ") {
				t.Errorf("an alert uses %s, which is not served", name)
			}
		}
	}

	r.Config.HDel(t.Context(), "PRISM_GLOBAL|global", "metrics_address")
	r.Until("the metrics are no longer served", func() bool { return scrape(address) == "" })
}
