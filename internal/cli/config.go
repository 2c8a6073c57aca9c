package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/config/edit"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/sonic"
)

func newConfigCommand(a *app) *cobra.Command {
	return group("config", "Change VIPs, servers and settings in CONFIG_DB",
		a.editGroup("vip", "Add, change and delete services", schema.VIP, vipCommands),
		a.editGroup("dip", "Add, change, drain and delete servers", schema.DIP, dipCommands),
		a.editGroup("pool", "Set what a pool's servers have in common", schema.Pool, poolCommands),
		a.editGroup("global", "Set the agent's settings", schema.Global, globalCommands),
		a.editGroup("port", "Set P4 port numbers", schema.Port, portCommands))
}

// editGroup makes the commands whose operands name rows of one table.
func (a *app) editGroup(name, short string, t *schema.Table, list []editCommand) *cobra.Command {
	var commands []*cobra.Command
	for _, c := range list {
		cmd := &cobra.Command{Use: c.use, Short: c.short, Example: c.example, ValidArgsFunction: a.completeRows(t)}
		r := &editRun{app: a, cmd: cmd, table: t}
		if c.change != nil {
			r.makeEdit(c)
		} else {
			r.makeWait()
		}
		commands = append(commands, cmd)
	}
	return group(name, short, commands...)
}

// An editCommand is a command that changes CONFIG_DB or, without a change, waits for an earlier one.
type editCommand struct {
	use, short, example string
	fields              bool   // a flag for each of the table's fields
	operand             string // but for this one, which an operand gives
	unset               bool   // --unset
	name                bool   // --name
	force               string // what --force does, if it is offered
	wait                bool
	change              func(r *editRun) error
}

// An editRun is one run of an editCommand.
type editRun struct {
	*edit.Edit
	app    *app
	cmd    *cobra.Command
	table  *schema.Table
	args   []string
	fields map[string]string // those given by flag
	unset  []string
	name   string
	force  bool
	result string // to print once the change is written
}

// rows returns the rows that the operands name.
func (r *editRun) rows() (ids []schema.ID, err error) {
	switch r.table {
	case schema.Global:
		return []schema.ID{schema.GlobalID}, nil
	case schema.DIP:
		for _, name := range r.args[1:] {
			id, err := r.Server(r.args[0], name)
			if err != nil {
				return nil, err
			}
			ids = append(ids, id)
		}
		return ids, nil
	}
	return []schema.ID{{Table: r.table, Name: schema.Trim(r.args[0])}}, nil
}

func (r *editRun) eachRow(change func(schema.ID) error) error {
	ids, err := r.rows()
	for i := 0; err == nil && i < len(ids); i++ {
		err = change(ids[i])
	}
	return err
}

// setRows applies the flags to the rows.
func setRows(r *editRun) error {
	if len(r.fields)+len(r.unset) == 0 && !r.force {
		return usageErrorf("nothing to set; give at least one field's flag")
	}
	return r.eachRow(func(id schema.ID) error { return r.Set(id, r.fields, r.unset) })
}

func deleteRows(r *editRun) error {
	return r.eachRow(func(id schema.ID) error { return r.Delete(r.cmd.Context(), id) })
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

// makeEdit gives the command its flags and its RunE.
func (r *editRun) makeEdit(c editCommand) {
	cmd := r.cmd
	cmd.Flags().SortFlags = false
	var w waitFlags
	if c.name {
		cmd.Flags().StringVar(&r.name, "name", "", "the server's `NAME`; by default its address")
	}
	if c.fields {
		fieldFlags(cmd, r.table, c.operand)
	}
	if c.unset {
		cmd.Flags().StringArrayVar(&r.unset, "unset", nil, "put a `FIELD` back to its default; may be repeated")
		completeFlag(cmd, "unset", r.table.FieldNames())
	}
	if c.force != "" {
		cmd.Flags().BoolVar(&r.force, "force", false, c.force)
	}
	if c.wait {
		w.add(cmd)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		r.args, r.fields = args, givenFields(cmd, r.table)
		if err := w.check(cmd); err != nil {
			return err
		}
		return r.app.edit(cmd.Context(), func(dbs edit.Databases, e *edit.Edit) error {
			r.Edit = e
			if err := c.change(r); err != nil {
				return err
			}
			if err := r.app.checkEdit(cmd, e, r.force); err != nil {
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

func (a *app) checkEdit(cmd *cobra.Command, e *edit.Edit, force bool) error {
	notes, err := e.Check(cmd.Context(), force)
	if err == nil {
		err = a.checkRoom(cmd, e)
	}
	if err != nil {
		return err
	}
	for _, note := range notes {
		cmd.PrintErrln("Note:", note)
	}
	return nil
}

// checkRoom refuses a new VIP whose bins do not fit in the ecmp table. Only the
// agent knows where the table has gaps, so without its answer the edit goes on.
func (a *app) checkRoom(cmd *cobra.Command, e *edit.Edit) error {
	added := e.NewVIPs()
	if len(added) == 0 {
		return nil
	}
	preview, err := a.preview(cmd.Context(), e)
	if err != nil && !errors.Is(err, admin.ErrNoAgent) {
		cmd.PrintErrln("Note: room for the new bins was not checked, because", err)
	}
	var refusals []error
	for _, f := range preview.VIPs {
		if f.NoRoom && slices.Contains(added, f.VIP) {
			refusals = append(refusals, fmt.Errorf("VIP %s: %s", f.VIP, f.Refusal))
		}
	}
	return errors.Join(refusals...)
}

// preview asks the agent what an edit would do.
func (a *app) preview(ctx context.Context, e *edit.Edit) (admin.Preview, error) {
	agent, err := a.agent(ctx)
	if err != nil {
		return admin.Preview{}, err
	}
	return agent.Preview(ctx, e.Rows())
}
