package cli

import (
	"fmt"
	"strconv"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

var poolCommands = []editCommand{{
	use: "set POOL", short: "Set a pool's health check, drain deadline and slow start",
	example: "  prism config pool set web --health-check http --health-path /healthz",
	fields:  true, unset: true, change: setRows,
}, {
	use: "del POOL", short: "Put a pool's settings back to their defaults; its servers stay",
	example: "  prism config pool del web",
	change:  deleteRows,
}, {
	use: "scale-in POOL COUNT", short: "Drain the servers that are cheapest to drain, and print their names",
	example: "  prism config pool scale-in web 3 --wait",
	force:   forceDrain, wait: true, change: scaleIn,
}}

var globalCommands = []editCommand{{
	use: "set", short: "Set the agent's settings",
	example: "  prism config global set --tunnel-source 10.1.0.1 --nat-exempt 10.9.0.0/16",
	fields:  true, unset: true, change: setRows,
}}

var portCommands = []editCommand{{
	use: "set PORT", short: "Give a port a P4 number other than the one in its name",
	example: "  prism config port set Ethernet4 --id 2",
	fields:  true, change: setRows,
}, {
	use: "del PORT", short: "Give a port the number in its name again",
	example: "  prism config port del Ethernet4",
	change:  deleteRows,
}}

func scaleIn(r *editRun) error {
	pool := schema.Trim(r.args[0])
	count, err := strconv.Atoi(schema.Trim(r.args[1]))
	if err != nil || count < 1 {
		return usageErrorf("count %s: use a whole number from 1 up", schema.Quote(r.args[1]))
	}
	agent, err := r.app.agent(r.cmd.Context())
	if err != nil {
		return fmt.Errorf("only the agent knows which servers are cheapest, and %w", err)
	}
	names, err := agent.Cheapest(r.cmd.Context(), pool, count)
	drain := map[string]string{"admin_status": string(config.AdminDrain)}
	for i := 0; err == nil && i < len(names); i++ {
		err = r.Set(schema.ID{Table: schema.DIP, Pool: pool, Name: names[i]}, drain, nil)
		r.result += names[i] + "\n"
	}
	return err
}
