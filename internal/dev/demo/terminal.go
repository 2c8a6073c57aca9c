package demo

import (
	"fmt"
	"strings"

	"github.com/prism-lb/prism/internal/dev/lab"
)

// Styles, as parameters of ANSI's "select graphic rendition".
const (
	bold   = "1"
	faint  = "2"
	green  = "32"
	yellow = "33"
	cyan   = "36"
	good   = "1;32"
	bad    = "1;31"
)

const (
	// While it draws, long lines are cut, so that each takes one row; and the cursor is hidden.
	enterDrawing = "\x1b[?7l\x1b[?25l"
	leaveDrawing = "\x1b[?7h\x1b[?25h"
	clearRest    = "\x1b[K"
	barWidth     = 26 // for half of all bins, the most that a step gives
	clockWidth   = 48
)

// terminalView draws a panel for each balancer, and redraws it in place.
type terminalView struct {
	out   *output
	color bool
	load  lab.Load
	drawn int // rows of the panel that is being redrawn
}

func (v *terminalView) begin(load lab.Load) {
	v.load = load
	v.out.write(enterDrawing)
	v.out.lines(describe(load))
}

func (v *terminalView) show(f frame) {
	rows := []string{"", v.heading(f), v.checklist(f), v.paint(faint, v.columns(f))}
	for i := 1; i <= servers; i++ {
		rows = append(rows, v.server(f, fmt.Sprint("s", i)))
	}
	rows = append(rows, v.totals(f))
	var back string
	if v.drawn > 0 {
		back = fmt.Sprintf("\r\x1b[%dA", v.drawn)
	}
	v.out.lines(back + strings.Join(rows, clearRest+"\n") + clearRest)
	if v.drawn = len(rows); f.final {
		v.drawn = 0
	}
}

func (v *terminalView) heading(f frame) string {
	done := min(int(clockWidth*f.elapsed/f.length), clockWidth)
	return v.paint(bold, fmt.Sprintf("%-22s", f.title)) +
		v.paint(cyan, strings.Repeat("━", done)) + v.paint(faint, strings.Repeat("─", clockWidth-done)) +
		fmt.Sprintf(" %4.0f s", f.elapsed.Seconds())
}

func (v *terminalView) checklist(f frame) (row string) {
	for i, s := range steps {
		switch {
		case i >= f.steps:
			row += v.paint(faint, "  · "+s.name)
		case i == f.steps-1 && f.waitingFor != "":
			row += v.paint(yellow, "  ▸ "+s.name)
		default:
			row += v.paint(green, "  ✓ ") + s.name
		}
		row += "  "
	}
	return row
}

func (v *terminalView) columns(f frame) string {
	row := fmt.Sprintf("  %-6s  %-8s  %4s %*s %10s", "Server", "Status", "Bins", barWidth, "", "Long conns")
	if f.prism != nil {
		row += fmt.Sprintf("  %6s  %6s", "In SCT", "Pinned")
	}
	return row
}

func (v *terminalView) server(f frame, name string) string {
	weight, present := f.pool[name]
	if !present {
		return v.paint(faint, fmt.Sprintf("  %-6s  spare", name))
	}
	status, style := "active", yellow
	if f.prism != nil {
		status = f.prism.DIPs[name].Status
	} else if weight == 0 {
		status = "removed"
	}
	if status == "active" {
		style = green
	}
	bar := strings.Repeat("■", min(f.bins[name]*2*barWidth/lab.ECMPBuckets, barWidth))
	row := english("  %-6s  %s  %4d %s %10d", name, v.paint(style, fmt.Sprintf("%-8s", status)),
		f.bins[name], v.paint(cyan, fmt.Sprintf("%-*s", barWidth, bar)), f.traffic.Open[name])
	if f.prism != nil {
		row += english("  %6d  %6d", f.prism.DIPs[name].Connections, f.prism.DIPs[name].Pinned)
	}
	return row
}

func (v *terminalView) totals(f frame) string {
	row := "  " + v.broken(f) + english(" of %d connections", v.load.Long+f.traffic.Short)
	if f.prism != nil {
		row += english("     SCT %d entries     MCT %d pins", f.prism.Agent.SCTEntries, f.prism.Agent.MCTEntries)
	}
	return row
}

func (v *terminalView) broken(f frame) string {
	text, style := english("%d broken", f.traffic.Broken), good
	if f.traffic.Refused > 0 {
		text += english(", %d refused", f.traffic.Refused)
	}
	if f.traffic.Broken+f.traffic.Refused > 0 {
		style = bad
	}
	return v.paint(style, text)
}

func (v *terminalView) end(finals []frame) {
	var verdicts []string
	for _, f := range finals {
		verdicts = append(verdicts, f.title+": "+v.broken(f)+".")
	}
	v.out.lines("", strings.Join(verdicts, "  "))
}

func (v *terminalView) close() { v.out.write(leaveDrawing) }

func (v *terminalView) paint(style, text string) string {
	if !v.color {
		return text
	}
	return "\x1b[" + style + "m" + text + "\x1b[0m"
}
