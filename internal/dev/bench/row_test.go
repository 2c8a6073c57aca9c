package bench

import (
	"slices"
	"testing"
)

func TestCells(t *testing.T) {
	for _, c := range []struct {
		row  Row
		want []string
	}{
		{Figure("lost_events", 0, "").AtMost(0), []string{"lost events", "0", "", "at most 0: met"}},
		{Figure("syn", 15.6789, "ns").Beside("LRU", 325.4), []string{"syn", "15.7 ns", "325 ns (LRU)", ""}},
		{Figure("lives", 2499999, "/s").AtLeast(2.5e6), []string{"lives", "2,499,999/s", "", "at least 2,500,000/s: MISSED"}},
	} {
		if got := c.row.Cells(); !slices.Equal(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
