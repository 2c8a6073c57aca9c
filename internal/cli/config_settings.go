package cli

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

func poolCommands(a *app) []*cobra.Command {
	return []*cobra.Command{
		a.newEditCommand(editCommand{
			use: "set POOL", short: "Set a pool's health check, drain deadline and slow start",
			example: "  prism config pool set web --health-check http --health-path /healthz",
			args:    cobra.ExactArgs(1), table: schema.Pool, fields: true, unset: true,
			change: func(r *editRun) error { return r.set(r.row(schema.Pool)) },
		}),
		a.newEditCommand(editCommand{
			use: "del POOL", short: "Put a pool's settings back to their defaults; its servers stay",
			example: "  prism config pool del web",
			args:    cobra.ExactArgs(1), table: schema.Pool,
			change: func(r *editRun) error { return r.Delete(r.cmd.Context(), r.row(schema.Pool)) },
		}),
		a.newEditCommand(editCommand{
			use: "scale-in POOL COUNT", short: "Drain the servers that are cheapest to drain, and print their names",
			example: "  prism config pool scale-in web 3 --wait",
			args:    cobra.ExactArgs(2), table: schema.Pool, force: forceDrain, wait: true,
			change: a.scaleIn,
		}),
	}
}

func (a *app) scaleIn(r *editRun) error {
	pool := schema.Trim(r.args[0])
	count, err := strconv.Atoi(schema.Trim(r.args[1]))
	if err != nil || count < 1 {
		return usageErrorf("count %s: use a whole number from 1 up", schema.Quote(r.args[1]))
	}
	agent, err := a.agent(r.cmd.Context())
	if err != nil {
		return fmt.Errorf("only the agent knows which servers are cheapest, and %w", err)
	}
	names, err := agent.Cheapest(r.cmd.Context(), pool, count)
	for i := 0; err == nil && i < len(names); i++ {
		err = r.setStatus(config.AdminDrain)(schema.ID{Table: schema.DIP, Pool: pool, Name: names[i]})
		r.result += names[i] + "\n"
	}
	return err
}

func globalCommands(a *app) []*cobra.Command {
	return []*cobra.Command{
		a.newEditCommand(editCommand{
			use: "set", short: "Set the agent's settings",
			example: "  prism config global set --tunnel-source 10.1.0.1 --nat-exempt 10.9.0.0/16",
			args:    cobra.NoArgs, table: schema.Global, fields: true, unset: true,
			change: func(r *editRun) error { return r.set(schema.GlobalID) },
		}),
	}
}

func portCommands(a *app) []*cobra.Command {
	return []*cobra.Command{
		a.newEditCommand(editCommand{
			use: "set PORT", short: "Give a port a P4 number other than the one in its name",
			example: "  prism config port set Ethernet4 --id 2",
			args:    cobra.ExactArgs(1), table: schema.Port, fields: true,
			change: func(r *editRun) error { return r.set(r.row(schema.Port)) },
		}),
		a.newEditCommand(editCommand{
			use: "del PORT", short: "Give a port the number in its name again",
			example: "  prism config port del Ethernet4",
			args:    cobra.ExactArgs(1), table: schema.Port,
			change: func(r *editRun) error { return r.Delete(r.cmd.Context(), r.row(schema.Port)) },
		}),
	}
}
