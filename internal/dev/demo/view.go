package demo

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/prism-lb/prism/internal/dev/lab"
)

// frame is one balancer at one moment.
type frame struct {
	title           string
	elapsed, length time.Duration
	steps           int // how many have been taken
	pool            lab.Weights
	bins            map[string]int
	waitingFor      string      // empty once the bins match the pool
	prism           *lab.Status // nil for ECMP, which knows of no connection
	traffic         lab.Report
	final           bool
}

func (f frame) servers() []string { return slices.Sorted(maps.Keys(f.pool)) }

// A view shows the demo as it goes.
type view interface {
	begin(lab.Load)
	show(frame)
	end(finals []frame)
	close()
}

// output keeps the first error, such as that of a closed pipe.
type output struct {
	w   io.Writer
	err error
}

func (o *output) lines(lines ...string) { o.write(strings.Join(lines, "\n") + "\n") }

func (o *output) write(text string) {
	if o.err == nil {
		_, o.err = io.WriteString(o.w, text)
	}
}

// english is fmt.Sprintf with commas in its numbers.
var english = message.NewPrinter(language.English).Sprintf

func describe(load lab.Load) string {
	return english("Real TCP to %v: %d long connections, %d short ones a second.", load.To, load.Long, load.Rate)
}

// plainView prints a line a second, and one for each step.
type plainView struct {
	out  *output
	load lab.Load
	last frame
}

func (v *plainView) begin(load lab.Load) {
	v.load = load
	v.out.lines(describe(load), "Each server is shown as name=bins/long connections.")
}

func (v *plainView) show(f frame) {
	switch at := fmt.Sprintf("%5.1fs", f.elapsed.Seconds()); {
	case f.title != v.last.title:
		v.out.lines("", f.title, at+plainStatus(f))
	case f.steps != v.last.steps:
		v.out.lines(at + " " + steps[f.steps-1].name)
	case f.final || f.elapsed/time.Second != v.last.elapsed/time.Second:
		v.out.lines(at + plainStatus(f))
	}
	v.last = f
}

func plainStatus(f frame) (line string) {
	for _, name := range f.servers() {
		line += fmt.Sprintf(" %s=%d/%d", name, f.bins[name], f.traffic.Open[name])
	}
	if f.prism != nil {
		line += fmt.Sprintf(" SCT=%d MCT=%d", f.prism.Agent.SCTEntries, f.prism.Agent.MCTEntries)
	}
	return line + fmt.Sprintf(" broken=%d", f.traffic.Broken)
}

func (v *plainView) end(finals []frame) {
	v.out.lines("")
	for _, f := range finals {
		r := f.traffic
		v.out.lines(fmt.Sprintf("%s: %d broken and %d refused of %d connections, %d SYNs sent twice",
			f.title, r.Broken, r.Refused, v.load.Long+r.Short, r.SYNsResent))
	}
}

func (*plainView) close() {}
