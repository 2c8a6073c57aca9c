package cli

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/prism-lb/prism/internal/config/schema"
)

// explainMistakes makes cmd and those below it word a mistake in the command
// line as Prism does. A group refuses a word that it does not know, where cobra
// would succeed. A command without Args takes the operands that its Use names.
func explainMistakes(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		explainMistakes(sub)
	}
	cmd.SetFlagErrorFunc(explainFlag)
	if !cmd.Runnable() {
		cmd.Args, cmd.RunE = unknownCommand, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	} else if cmd.Args == nil {
		cmd.Args = checkOperands
	}
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	return schema.Unknown("command", args[0], names)
}

// checkOperands reads a Use such as "set NAME [ADDRESS:PORT]" or "del POOL SERVER...".
func checkOperands(cmd *cobra.Command, args []string) error {
	names := strings.Fields(cmd.Use)[1:]
	if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
		return fmt.Errorf("%s is missing; write %s", strings.TrimSuffix(names[len(args)], "..."), synopsis(cmd))
	}
	if len(args) > len(names) && !strings.Contains(cmd.Use, "...") {
		return fmt.Errorf("%s is one word too many; write %s", schema.Quote(args[len(names)]), synopsis(cmd))
	}
	return nil
}

func synopsis(cmd *cobra.Command) string { return cmd.Parent().CommandPath() + " " + cmd.Use }

func explainFlag(cmd *cobra.Command, err error) error {
	var unknown *pflag.NotExistError
	if !errors.As(err, &unknown) || unknown.GetSpecifiedShortnames() != "" {
		return err
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	return schema.Unknown("flag", unknown.GetSpecifiedName(), names)
}

var (
	bareSeconds = regexp.MustCompile(`^[0-9.]+$`)
	timeParts   = regexp.MustCompile(`^([0-9]{1,9}(\.[0-9]+)? *(ms|s|min|m|h))+$`)
	goUnits     = strings.NewReplacer(" ", "", "min", "m")
)

// parseTime reads a flag's time, in the spellings that a field's may have.
func parseTime(flag, given string) (time.Duration, error) {
	text := strings.ToLower(schema.Trim(given))
	if bareSeconds.MatchString(text) {
		text += "s"
	}
	d, err := time.ParseDuration(goUnits.Replace(text))
	if err != nil || !timeParts.MatchString(text) {
		return 0, usageErrorf("%s %s: use a number of seconds, or a time such as 10m", flag, schema.Quote(given))
	}
	return d, nil
}
