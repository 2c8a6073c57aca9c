package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/edit"
	"github.com/prism-lb/prism/internal/config/schema"
)

// waitFlags are --wait and --timeout.
type waitFlags struct {
	wait    bool
	text    string
	timeout time.Duration
}

func (w *waitFlags) add(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&w.wait, "wait", false, "return once the agent has carried the change out")
	w.addTimeout(cmd)
}

func (w *waitFlags) addTimeout(cmd *cobra.Command) {
	cmd.Flags().StringVar(&w.text, "timeout", "30m", "wait this `TIME` at most, such as 90 or 10m, then exit with code 3; 0 is for ever")
}

// check reads --timeout. It comes before the change, which a mistake must not let through.
func (w *waitFlags) check(cmd *cobra.Command) (err error) {
	if !w.wait {
		if cmd.Flags().Changed("timeout") {
			return usageErrorf("--timeout needs --wait")
		}
		return nil
	}
	w.timeout, err = parseTime("--timeout", w.text)
	return err
}

// run waits for rows, if --wait was given.
func (w *waitFlags) run(cmd *cobra.Command, dbs edit.Databases, ids []schema.ID) error {
	if !w.wait {
		return nil
	}
	ctx := cmd.Context()
	var deadline time.Time
	if w.timeout > 0 {
		var cancel context.CancelFunc
		deadline = time.Now().Add(w.timeout)
		ctx, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	view := waitView{cmd: cmd, last: edit.Progress{Text: "no state read yet"}}
	err := edit.Wait(ctx, dbs, ids, view.show)
	view.close()
	switch {
	case err == nil:
		return nil
	case w.timeout > 0 && !time.Now().Before(deadline):
		return withExit(exitTimeout, fmt.Errorf("not done after %s: %s; the change goes on", w.timeout, view.last.Text))
	case errors.Is(ctx.Err(), context.Canceled):
		return withExit(exitInterrupted, errors.New("stopped waiting; the change goes on"))
	}
	return err
}

// A waitView shows a wait's progress on standard error: a bar for a person, and
// otherwise a line now and then.
type waitView struct {
	cmd     *cobra.Command
	bar     *progressbar.ProgressBar
	most    int // connections
	last    edit.Progress
	printed string
	at      time.Time
}

func (v *waitView) show(p edit.Progress) {
	v.last, v.most = p, max(v.most, p.Connections)
	out := v.cmd.ErrOrStderr()
	if !isTerminal(out) {
		if p.Text != v.printed && time.Since(v.at) > 2*time.Second {
			v.cmd.PrintErrln("Waiting:", p.Text)
			v.printed, v.at = p.Text, time.Now()
		}
		return
	}
	if v.bar == nil {
		v.bar = progressbar.NewOptions(100, progressbar.OptionSetWriter(out), progressbar.OptionSetWidth(10),
			progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false),
			progressbar.OptionShowDescriptionAtLineEnd(), progressbar.OptionSetRenderBlankState(true))
	}
	v.bar.Describe(tail(p.Text, 60)) // a line that wraps cannot be redrawn
	_ = v.bar.Set(99 * (v.most - p.Connections) / max(v.most, 1))
}

// tail shortens a text to width characters. It keeps the end, which says how long is left.
func tail(text string, width int) string {
	if runes := []rune(text); len(runes) > width {
		return "..." + string(runes[len(runes)-width+3:])
	}
	return text
}

func (v *waitView) close() {
	if v.bar != nil {
		_ = v.bar.Clear()
	}
}

// makeWait makes the command only wait, for the rows that it names.
func (r *editRun) makeWait() {
	w := waitFlags{wait: true}
	w.addTimeout(r.cmd)
	r.cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := w.check(cmd); err != nil {
			return err
		}
		return r.app.edit(cmd.Context(), func(dbs edit.Databases, e *edit.Edit) error {
			r.Edit, r.args = e, args
			ids, err := r.rows()
			if err != nil {
				return err
			}
			for _, id := range ids {
				if e.Rows()[id.Key()] == nil {
					cmd.PrintErrf("Note: %s is not in CONFIG_DB, so this waits until it is gone\n", schema.Quote(id.Key()))
				}
			}
			return w.run(cmd, dbs, ids)
		})
	}
}
