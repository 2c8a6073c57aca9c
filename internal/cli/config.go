package cli

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/edit"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/sonic"
)

func newConfigCommand(a *app) *cobra.Command {
	return group("config", "Change VIPs, servers and settings in CONFIG_DB",
		group("vip", "Add, change and delete services", vipCommands(a)...),
		group("dip", "Add, change, drain and delete servers", dipCommands(a)...),
		group("pool", "Set what a pool's servers have in common", poolCommands(a)...),
		group("global", "Set the agent's settings", globalCommands(a)...),
		group("port", "Set P4 port numbers", portCommands(a)...))
}

// group gathers commands under a word, and borrows the first one's example.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Example: commands[0].Example}
	cmd.AddCommand(commands...)
	return cmd
}

// An editCommand is a command that changes CONFIG_DB.
type editCommand struct {
	use, short, example string
	args                cobra.PositionalArgs
	table               *schema.Table // whose rows the arguments name
	fields              bool          // a flag for each of the table's fields
	unset               bool          // and --unset
	force               string        // what --force does, if it is offered
	wait                bool
	change              func(r *editRun) error
}

// An editRun is one run of an editCommand.
type editRun struct {
	*edit.Edit
	cmd    *cobra.Command
	args   []string
	fields map[string]string // those given by flag
	unset  []string
	force  bool
	result string // to print once the change is written
}

// row returns the row that the first argument names.
func (r *editRun) row(t *schema.Table) schema.ID {
	return schema.ID{Table: t, Name: schema.Trim(r.args[0])}
}

// set applies the flags to a row.
func (r *editRun) set(id schema.ID) error {
	if len(r.fields)+len(r.unset) == 0 && !r.force {
		return usageErrorf("nothing to set; give at least one field's flag")
	}
	return r.Set(id, r.fields, r.unset)
}

// endpoint adds the fields of an ADDRESS:PORT argument to those of the flags.
func (r *editRun) endpoint(arg string) error {
	fields, err := edit.Endpoint(arg)
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if _, twice := r.fields[name]; twice {
			return usageErrorf("the %s is given twice; leave out --%[1]s", name)
		}
		r.fields[name] = fields[name]
	}
	return err
}

func (a *app) newEditCommand(c editCommand) *cobra.Command {
	cmd := &cobra.Command{Use: c.use, Short: c.short, Example: c.example, Args: c.args, ValidArgsFunction: a.completeRows(c.table)}
	cmd.Flags().SortFlags = false
	r := &editRun{cmd: cmd}
	var w waitFlags
	if c.fields {
		fieldFlags(cmd, c.table)
	}
	if c.unset {
		cmd.Flags().StringArrayVar(&r.unset, "unset", nil, "put a `FIELD` back to its default; may be repeated")
		completeFlag(cmd, "unset", c.table.FieldNames())
	}
	if c.force != "" {
		cmd.Flags().BoolVar(&r.force, "force", false, c.force)
	}
	if c.wait {
		w.add(cmd)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		r.args, r.fields = args, givenFields(cmd, c.table)
		if err := w.check(cmd); err != nil {
			return err
		}
		return a.edit(cmd.Context(), func(dbs edit.Databases, e *edit.Edit) error {
			r.Edit = e
			if err := c.change(r); err != nil {
				return err
			}
			if err := checkEdit(cmd, e, r.force); err != nil {
				return err
			}
			if err := e.Commit(cmd.Context(), r.force); err != nil {
				return err
			}
			if err := printText(cmd, r.result); err != nil {
				return err
			}
			return w.run(cmd, dbs, e.Named())
		})
	}
	return cmd
}

// edit begins an edit, and keeps its databases open while use runs.
func (a *app) edit(ctx context.Context, use func(edit.Databases, *edit.Edit) error) error {
	var open []*sonic.DB
	for _, name := range []string{sonic.ConfigDB, sonic.ApplDB, sonic.StateDB} {
		db, err := a.open(ctx, name)
		if err != nil {
			return err
		}
		defer func() { _ = db.Close() }()
		open = append(open, db)
	}
	dbs := edit.Databases{Config: open[0], Appl: open[1], State: open[2]}
	e, err := edit.Begin(ctx, dbs)
	if err != nil {
		return err
	}
	return use(dbs, e)
}

func checkEdit(cmd *cobra.Command, e *edit.Edit, force bool) error {
	notes, err := e.Check(cmd.Context(), force)
	for _, note := range notes {
		cmd.PrintErrln("Note:", note)
	}
	return err
}

func flagName(f *schema.Field) string { return strings.ReplaceAll(f.Name, "_", "-") }

// fieldFlags gives a command a flag for each field of a table.
func fieldFlags(cmd *cobra.Command, t *schema.Table) {
	for i := range t.Fields {
		f := &t.Fields[i]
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
