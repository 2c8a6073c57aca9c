package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

// Exit codes. Scripts rely on them.
const (
	exitFailure     = 1   // refused or failed; any plain error
	exitUsage       = 2   // a mistake in the command line
	exitTimeout     = 3   // --wait ran out of time
	exitInterrupted = 130 // a signal stopped the command short
)

type exitError struct {
	code int
	err  error
}

func (e exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit code %d", e.code)
	}
	return e.err.Error()
}

func (e exitError) Unwrap() error { return e.err }

// withExit gives an error its exit code. With a nil err nothing is printed,
// which suits a command that has already said what is wrong.
func withExit(code int, err error) error { return exitError{code, err} }

// usageErrorf reports a mistake in the command line.
func usageErrorf(format string, args ...any) error {
	return withExit(exitUsage, fmt.Errorf(format, args...))
}

// finish prints a command's error and returns its exit code.
func finish(ctx context.Context, cmd *cobra.Command, err error) int {
	if err == nil {
		return 0
	}
	exit := exitError{exitFailure, err}
	if !errors.As(err, &exit) && ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return exitInterrupted
	}
	if exit.err != nil {
		cmd.PrintErrln("Error:", err)
	}
	if exit.code == exitUsage {
		cmd.PrintErrf("Try '%s --help'.\n", cmd.CommandPath())
	}
	return exit.code
}
