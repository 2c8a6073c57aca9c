package bench

import (
	"math"
	"strconv"
	"strings"
)

// Row is one figure.
type Row struct {
	// Name is the figure's key for scripts, such as "bytes_per_connection".
	Name  string  `json:"name"`
	Value float64 `json:"value"`
	// Unit is such as "ns", "ms", "B" or "/s", and empty for a count.
	Unit      string     `json:"unit,omitempty"`
	Goal      *Goal      `json:"goal,omitempty"`
	Baselines []Baseline `json:"baselines,omitempty"`
}

// Baseline is the same figure for something else, measured in the same run.
type Baseline struct {
	Name  string  `json:"name"`
	Value float64 `json:"value"`
}

// Goal is what a figure should reach at the benchmark's default size.
type Goal struct {
	Bound string  `json:"bound"` // "at most" or "at least"
	Value float64 `json:"value"`
	Met   bool    `json:"met"`
}

// Figure starts a row: Figure("established", 31, "ns").AtMost(45).Beside("LRU", 160).
func Figure(name string, value float64, unit string) Row {
	return Row{Name: name, Value: value, Unit: unit}
}

// AtMost gives the row an upper goal.
func (r Row) AtMost(goal float64) Row {
	r.Goal = &Goal{"at most", goal, r.Value <= goal}
	return r
}

// AtLeast gives the row a lower goal.
func (r Row) AtLeast(goal float64) Row {
	r.Goal = &Goal{"at least", goal, r.Value >= goal}
	return r
}

// Beside gives the row a baseline.
func (r Row) Beside(name string, value float64) Row {
	r.Baselines = append(r.Baselines, Baseline{name, value})
	return r
}

// Columns names what Cells returns.
func Columns() []string { return []string{"Figure", "Prism", "Baseline", "Goal"} }

// Cells returns the row as a person reads it.
func (r Row) Cells() []string {
	var baselines []string
	for _, b := range r.Baselines {
		baselines = append(baselines, quantity(b.Value, r.Unit)+" ("+b.Name+")")
	}
	var goal string
	if r.Goal != nil {
		goal = r.Goal.Bound + " " + quantity(r.Goal.Value, r.Unit) + ": "
		if r.Goal.Met {
			goal += "met"
		} else {
			goal += "MISSED"
		}
	}
	return []string{strings.ReplaceAll(r.Name, "_", " "), quantity(r.Value, r.Unit), strings.Join(baselines, ", "), goal}
}

// quantity gives whole numbers in full, and others to at least three digits.
func quantity(v float64, unit string) string {
	var text string
	if math.Abs(v) < 100 {
		text = strconv.FormatFloat(v, 'g', 3, 64)
	} else {
		text = strconv.FormatFloat(v, 'f', 0, 64)
		for i := len(text) - 3; i > 0 && text[i-1] != '-'; i -= 3 {
			text = text[:i] + "," + text[i:]
		}
	}
	if unit == "" || unit == "%" || unit[0] == '/' {
		return text + unit
	}
	return text + " " + unit
}
