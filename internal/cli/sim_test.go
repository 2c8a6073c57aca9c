package cli

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSimPrintsJSONAndDrawsItsPlot(t *testing.T) {
	var out, errOut bytes.Buffer
	svg := filepath.Join(t.TempDir(), "plot.svg")
	args := []string{"sim", "updates", "--vips", "1", "--per-minute", "60", "--seconds", "1", "--json", "--svg", svg}
	if code := Run(t.Context(), args, nil, &out, &errOut); code != 0 {
		t.Fatalf("exit code %d: %s", code, &errOut)
	}
	var got map[string]any
	if err := json.Unmarshal(out.Bytes(), &got); err != nil {
		t.Fatal(err)
	}
	pins, _ := got["migrated_per_update"].(float64)
	share, _ := got["mct_percent"].(float64)
	if pins == 0 || share == 0 || got["broken"] != 0.0 {
		t.Errorf("want pins, a share of the MCT and nothing broken:\n%s", &out)
	}
	if plot, err := os.ReadFile(svg); err != nil || !bytes.HasPrefix(plot, []byte("<svg")) {
		t.Errorf("no plot was drawn: %v", err)
	}
}

func TestSimRefusesBadFlagsBeforeItRuns(t *testing.T) {
	for line, want := range map[string]string{
		"updates --per-minute 60,0":     "--per-minute must be from 1 to 600, not 0",
		"updates --seconds -1":          "--seconds must be from 1 to 3600, not -1",
		"selection --dips 3":            "--dips must be from 4 to 1000, not 3",
		"race --svg /no/such/dir/a.svg": "/no/such/dir",
		"rase":                          `did you mean "race"`,
	} {
		var out, errOut bytes.Buffer
		code := Run(t.Context(), strings.Fields("sim "+line), nil, &out, &errOut)
		if code != exitUsage || !strings.Contains(errOut.String(), want) {
			t.Errorf("%s: exit code %d and %q, want %d and %q", line, code, &errOut, exitUsage, want)
		}
	}
}
