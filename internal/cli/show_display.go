package cli

import (
	"bytes"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"
)

const (
	minWatchInterval = 100 * time.Millisecond
	clearScreen      = "\x1b[H\x1b[2J"
)

// display is the flags that every show command has.
type display struct {
	json, watch *bool
	interval    *string
}

func newDisplay(cmd *cobra.Command) display {
	return display{
		json:     jsonFlag(cmd),
		watch:    cmd.Flags().BoolP("watch", "w", false, "show it again and again, until interrupted"),
		interval: cmd.Flags().String("interval", "1s", "the `TIME` between refreshes, with --watch"),
	}
}

// run draws once or, with --watch, until the command is interrupted. A watch
// outlasts a restart of Redis or of the agent, and shows the error meanwhile.
func (d display) run(cmd *cobra.Command, draw func(io.Writer) error) error {
	out, ctx := cmd.OutOrStdout(), cmd.Context()
	interval, err := parseTime("--interval", *d.interval)
	switch {
	case err != nil:
		return err
	case !*d.watch && cmd.Flags().Changed("interval"):
		return usageErrorf("--interval needs --watch")
	case interval < minWatchInterval:
		return usageErrorf("--interval is too short; use %v or more", minWatchInterval)
	case !*d.watch:
		return draw(out)
	}
	for {
		frame := &frame{out: out}
		if !*d.json {
			if isTerminal(out) {
				frame.text.WriteString(clearScreen)
			}
			fmt.Fprintf(&frame.text, "Every %v: %s    %s\n\n", interval, cmd.CommandPath(), time.Now().Format(time.DateTime))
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
		case <-time.After(interval):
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
