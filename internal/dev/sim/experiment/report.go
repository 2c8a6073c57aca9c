// Package experiment reruns the experiments of the paper on the real core and the
// model of the pipeline, in virtual time. Equal options give equal results.
package experiment

import (
	"fmt"

	"github.com/go-analyze/charts"
)

// Report is an experiment's result in each of its forms.
type Report struct {
	Data   any // for JSON
	Tables []Table
	Plot   Plot
}

// Table is text for a person.
type Table struct {
	Title  string
	Header []string
	Rows   [][]string
}

// addRow takes pairs of a format and its value.
func (t *Table) addRow(pairs ...any) {
	var row []string
	for i := 0; i < len(pairs); i += 2 {
		row = append(row, fmt.Sprintf(pairs[i].(string), pairs[i+1]))
	}
	t.Rows = append(t.Rows, row)
}

// Plot is a chart of one or more series over the same labels.
type Plot struct {
	title, x, y string
	bars        bool
	labels      []string
	names       []string
	values      [][]float64
}

func (p *Plot) add(name string, values []float64) {
	p.names, p.values = append(p.names, name), append(p.values, values)
}

// SVG draws the plot.
func (p Plot) SVG() ([]byte, error) {
	painter := charts.NewPainter(charts.PainterOptions{OutputFormat: charts.ChartOutputSVG, Width: 760, Height: 400})
	title := charts.TitleOption{Text: p.title, Offset: charts.OffsetCenter}
	legend := charts.LegendOption{SeriesNames: p.names, Offset: charts.OffsetStr{Top: charts.PositionBottom}}
	x := charts.CategoryAxisOption{Title: p.x, Labels: p.labels, LabelCount: min(len(p.labels), 11)}
	y := []charts.ValueAxisOption{{
		Title: p.y, Min: charts.Ptr(0.0),
		ValueFormatter: func(v float64) string { return fmt.Sprintf("%.4g", v) },
	}}

	var err error
	if p.bars {
		o := charts.NewBarChartOptionWithData(p.values)
		o.Title, o.Legend, o.CategoryAxis, o.ValueAxis = title, legend, x, y
		err = painter.BarChart(o)
	} else {
		o := charts.NewLineChartOptionWithData(p.values)
		o.Title, o.Legend, o.XAxis, o.YAxis, o.Symbol.Shape = title, legend, x, y, charts.SymbolNone
		err = painter.LineChart(o)
	}
	if err != nil {
		return nil, fmt.Errorf("drawing the plot: %w", err)
	}
	return painter.Bytes()
}

// column returns one figure of each row.
func column[R any](rows []R, figure func(R) float64) []float64 {
	values := make([]float64, len(rows))
	for i, r := range rows {
		values[i] = figure(r)
	}
	return values
}
