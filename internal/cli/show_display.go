package cli

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/show"
)

const (
	minWatchInterval = 100 * time.Millisecond
	clearScreen      = "\x1b[H\x1b[2J"
)

// display is the flags that every show command has.
type display struct {
	json, watch *bool
	interval    *time.Duration
}

func newDisplay(cmd *cobra.Command) display {
	return display{
		json:     jsonFlag(cmd),
		watch:    cmd.Flags().BoolP("watch", "w", false, "show it again and again, until interrupted"),
		interval: cmd.Flags().Duration("interval", time.Second, "the time between refreshes, with --watch"),
	}
}

// run draws once or, with --watch, until the command is interrupted. A watch
// outlasts a restart of Redis or of the agent, and shows the error meanwhile.
func (d display) run(cmd *cobra.Command, draw func(io.Writer) error) error {
	out, ctx := cmd.OutOrStdout(), cmd.Context()
	if *d.interval < minWatchInterval {
		return usageErrorf("--interval %v is too short; use %v or more", *d.interval, minWatchInterval)
	}
	if !*d.watch {
		return draw(out)
	}
	for {
		frame := &frame{out: out}
		if !*d.json {
			if isTerminal(out) {
				frame.text.WriteString(clearScreen)
			}
			fmt.Fprintf(&frame.text, "Every %v: %s    %s\n\n", *d.interval, cmd.CommandPath(), time.Now().Format(time.DateTime))
		}
		failure := draw(frame)
		if ctx.Err() != nil {
			return nil
		}
		if !*d.json {
			frame.text.WriteString("\n")
		}
		if err := frame.flush(); err != nil {
			return err
		}
		if failure != nil {
			cmd.PrintErrln("Error:", failure)
		}
		select {
		case <-time.After(*d.interval):
		case <-ctx.Done():
			return nil
		}
	}
}

// frame gathers a screenful, so that a terminal does not flicker.
type frame struct {
	out  io.Writer
	text bytes.Buffer
}

func (f *frame) Write(p []byte) (int, error) {
	const screenful = 64 << 10
	if f.text.Write(p); f.text.Len() > screenful {
		return len(p), f.flush()
	}
	return len(p), nil
}

func (f *frame) flush() error {
	_, err := f.text.WriteTo(f.out)
	return err
}

// printPage writes a page's blocks with a blank line between them.
func printPage(w io.Writer, p *show.Page, asJSON bool) error {
	if asJSON {
		return printJSON(w, p.JSON)
	}
	blocks := p.Blocks
	if p.Warning != "" {
		blocks = append([]show.Block{{Lines: []string{p.Warning}}}, blocks...)
	}
	for i, b := range blocks {
		var err error
		if i > 0 {
			_, _ = fmt.Fprintln(w) // the next write reports a failure
		}
		if b.Header != nil {
			err = printTable(w, b.Header, b.Rows)
		} else {
			_, err = fmt.Fprintln(w, strings.Join(b.Lines, "\n"))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
