package cli

import (
	"errors"
	"io"

	"github.com/spf13/pflag"
)

// Check parses a command line, without running it, for the test of the manual.
// A line that is not whole may leave out operands and required flags.
func Check(args []string, whole bool) error {
	root := newRoot(io.Discard)
	root.InitDefaultHelpCmd()
	cmd, rest, err := root.Find(args)
	if err != nil {
		return err
	}
	cmd.InitDefaultHelpFlag()
	var noValue *pflag.ValueRequiredError
	if err := cmd.ParseFlags(rest); err != nil && (whole || !errors.As(err, &noValue)) {
		return err
	}
	operands := cmd.Flags().Args()
	if !whole && !cmd.HasSubCommands() || cmd.Flags().Changed("help") {
		return nil
	}
	return errors.Join(cmd.ValidateArgs(operands), cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
}
