package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/schema"
)

func flagName(f *schema.Field) string { return strings.ReplaceAll(f.Name, "_", "-") }

// fieldFlags gives a command a flag for each field of a table, but for the one that an operand gives.
func fieldFlags(cmd *cobra.Command, t *schema.Table, operand string) {
	for i := range t.Fields {
		f := &t.Fields[i]
		if f.Name == operand {
			continue
		}
		words := f.Words()
		hint := map[schema.Kind]string{schema.Number: "N", schema.Address: "ADDRESS", schema.Prefixes: "LIST", schema.Text: "TEXT"}[f.Kind]
		if f.Unit != "" {
			hint = strings.ToUpper(f.Unit)
		} else if words != nil {
			hint = strings.Join(words, "|")
		}
		usage := f.Help
		if f.Default != "" {
			usage += " (default " + f.Default + ")"
		}
		cmd.Flags().Var(&fieldValue{hint: hint}, flagName(f), usage)
		completeFlag(cmd, flagName(f), words)
	}
}

// A fieldValue is a flag's text, which the schema judges later.
type fieldValue struct{ text, hint string }

func (v *fieldValue) Set(s string) error { v.text = s; return nil }
func (v *fieldValue) String() string     { return v.text }
func (v *fieldValue) Type() string       { return v.hint }

func givenFields(cmd *cobra.Command, t *schema.Table) map[string]string {
	fields := map[string]string{}
	for i := range t.Fields {
		if flag := cmd.Flags().Lookup(flagName(&t.Fields[i])); flag != nil && flag.Changed {
			fields[t.Fields[i].Name] = flag.Value.String()
		}
	}
	return fields
}
