package cli

import (
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

const forceDrain = "cut the open connections instead of letting them end"

var dipCommands = []editCommand{{
	use: "add POOL ADDRESS[:PORT]", short: "Add a server to a pool",
	example: "  prism config dip add web 10.0.1.2\n  prism config dip add web 10.0.1.3:8080 --name s2 --weight 2",
	name:    true, fields: true, operand: "address", wait: true, change: addServer,
}, {
	use: "set POOL SERVER...", short: "Change servers, given by name or address",
	example: "  prism config dip set web s2 --weight 3",
	fields:  true, unset: true, force: "cut the connections that the change would otherwise drain", wait: true, change: setRows,
}, {
	use: "drain POOL SERVER...", short: "Give servers no new connections, and let their open ones end",
	example: "  prism config dip drain web s2\n  prism config dip drain web 10.0.1.2 --wait --timeout 10m",
	force:   forceDrain, wait: true, change: setStatus(config.AdminDrain),
}, {
	use: "enable POOL SERVER...", short: "Put drained servers back in service",
	example: "  prism config dip enable web s2",
	wait:    true, change: setStatus(config.AdminUp),
}, {
	use: "del POOL SERVER...", short: "Delete servers; their open connections go on",
	example: "  prism config dip del web s2",
	force:   forceDrain, wait: true, change: deleteRows,
}, {
	use: "wait POOL SERVER...", short: "Wait until servers are as configured: active, drained or gone",
	example: "  prism config dip wait web s2 --timeout 10m",
}}

func addServer(r *editRun) error {
	if err := r.endpoint(r.args[1]); err != nil {
		return err
	}
	if !r.cmd.Flags().Changed("name") {
		r.name = r.fields["address"]
	}
	return r.Add(schema.ID{Table: schema.DIP, Pool: schema.Trim(r.args[0]), Name: schema.Trim(r.name)}, r.fields)
}

func setStatus(status config.AdminStatus) func(*editRun) error {
	return func(r *editRun) error {
		r.fields["admin_status"] = string(status)
		return setRows(r)
	}
}
