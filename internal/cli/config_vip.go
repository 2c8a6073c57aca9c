package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/schema"
)

const forceShape = "accept a new address, port, mode or bins although that cuts the VIP's connections"

func vipCommands(a *app) []*cobra.Command {
	return []*cobra.Command{
		a.newEditCommand(editCommand{
			use: "add NAME ADDRESS:PORT", short: "Add a service",
			example: "  prism config vip add web 10.200.0.1:80\n  prism config vip add web6 '[2001:db8::1]:443' --mode nexthop",
			args:    cobra.ExactArgs(2), table: schema.VIP, fields: true, force: forceShape, wait: true,
			change: func(r *editRun) error {
				if err := r.endpoint(r.args[1]); err != nil {
					return err
				}
				if _, ok := r.fields["port"]; !ok {
					return fmt.Errorf("%s has no port; write 10.200.0.1:80, or for IPv6 [2001:db8::1]:80", schema.Quote(r.args[1]))
				}
				return r.Add(r.row(schema.VIP), r.fields)
			},
		}),
		a.newEditCommand(editCommand{
			use: "set NAME [ADDRESS:PORT]", short: "Change a service",
			example: "  prism config vip set web --idle-timeout 3600",
			args:    cobra.RangeArgs(1, 2), table: schema.VIP, fields: true, unset: true, force: forceShape, wait: true,
			change: func(r *editRun) error {
				if len(r.args) == 2 {
					if err := r.endpoint(r.args[1]); err != nil {
						return err
					}
				}
				return r.set(r.row(schema.VIP))
			},
		}),
		a.newEditCommand(editCommand{
			use: "del NAME", short: "Delete a service; its open connections go on, and its pool stays",
			example: "  prism config vip del web",
			args:    cobra.ExactArgs(1), table: schema.VIP, force: "cut the VIP's connections", wait: true,
			change: func(r *editRun) error { return r.Delete(r.cmd.Context(), r.row(schema.VIP)) },
		}),
		a.newWaitCommand(editCommand{
			use: "wait NAME", short: "Wait until a service is as configured, or is gone",
			example: "  prism config vip wait web --timeout 30",
			args:    cobra.ExactArgs(1), table: schema.VIP,
		}, func(r *editRun) ([]schema.ID, error) { return []schema.ID{r.row(schema.VIP)}, nil }),
	}
}
