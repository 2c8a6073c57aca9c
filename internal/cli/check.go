package cli

import (
	"errors"

	"github.com/spf13/pflag"
)

// Check parses a command line, without running it, for the test of the manual.
// A line that is not whole may leave out operands and required flags.
func Check(args []string, whole bool) error {
	root := newRoot()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	root.InitDefaultVersionFlag()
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
	if !cmd.Runnable() && len(operands) > 0 {
		return unknownCommand(cmd, operands)
	}
	if !whole || cmd.Flags().Changed("help") {
		return nil
	}
	return errors.Join(cmd.ValidateArgs(operands), cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
}
