package cli

import (
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

const forceDrain = "cut the open connections instead of letting them end"

func dipCommands(a *app) []*cobra.Command {
	var name string
	add := a.newEditCommand(editCommand{
		use: "add POOL ADDRESS[:PORT]", short: "Add a server to a pool",
		example: "  prism config dip add web 10.0.1.2\n  prism config dip add web 10.0.1.3:8080 --name s2 --weight 2",
		args:    cobra.ExactArgs(2), table: schema.DIP, fields: true, wait: true,
		change: func(r *editRun) error {
			if err := r.endpoint(r.args[1]); err != nil {
				return err
			}
			if !r.cmd.Flags().Changed("name") {
				name = r.fields["address"]
			}
			return r.Add(schema.ID{Table: schema.DIP, Pool: schema.Trim(r.args[0]), Name: schema.Trim(name)}, r.fields)
		},
	})
	add.Flags().StringVar(&name, "name", "", "the server's `NAME`; by default its address")
	return []*cobra.Command{
		add,
		a.newEditCommand(editCommand{
			use: "set POOL SERVER...", short: "Change servers, given by name or address",
			example: "  prism config dip set web s2 --weight 3",
			args:    cobra.MinimumNArgs(2), table: schema.DIP, fields: true, unset: true, wait: true,
			force:  "cut the connections that the change would otherwise drain",
			change: func(r *editRun) error { return r.eachServer(r.set) },
		}),
		a.newEditCommand(editCommand{
			use: "drain POOL SERVER...", short: "Give servers no new connections, and let their open ones end",
			example: "  prism config dip drain web s2\n  prism config dip drain web 10.0.1.2 --wait --timeout 10m",
			args:    cobra.MinimumNArgs(2), table: schema.DIP, force: forceDrain, wait: true,
			change: func(r *editRun) error { return r.eachServer(r.setStatus(config.AdminDrain)) },
		}),
		a.newEditCommand(editCommand{
			use: "enable POOL SERVER...", short: "Put drained servers back in service",
			example: "  prism config dip enable web s2",
			args:    cobra.MinimumNArgs(2), table: schema.DIP, wait: true,
			change: func(r *editRun) error { return r.eachServer(r.setStatus(config.AdminUp)) },
		}),
		a.newEditCommand(editCommand{
			use: "del POOL SERVER...", short: "Delete servers; their open connections go on",
			example: "  prism config dip del web s2",
			args:    cobra.MinimumNArgs(2), table: schema.DIP, force: forceDrain, wait: true,
			change: func(r *editRun) error {
				return r.eachServer(func(id schema.ID) error { return r.Delete(r.cmd.Context(), id) })
			},
		}),
		a.newWaitCommand(editCommand{
			use: "wait POOL SERVER...", short: "Wait until servers are as configured: active, drained or gone",
			example: "  prism config dip wait web s2 --timeout 10m",
			args:    cobra.MinimumNArgs(2), table: schema.DIP,
		}, (*editRun).servers),
	}
}

// servers returns the rows that the arguments POOL SERVER... name.
func (r *editRun) servers() ([]schema.ID, error) {
	var ids []schema.ID
	for _, name := range r.args[1:] {
		id, err := r.Server(r.args[0], name)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func (r *editRun) eachServer(change func(schema.ID) error) error {
	ids, err := r.servers()
	for i := 0; err == nil && i < len(ids); i++ {
		err = change(ids[i])
	}
	return err
}

func (r *editRun) setStatus(status config.AdminStatus) func(schema.ID) error {
	return func(id schema.ID) error { return r.Set(id, map[string]string{"admin_status": string(status)}, nil) }
}
