package cli

import (
	"fmt"

	"github.com/prism-lb/prism/internal/config/schema"
)

const forceShape = "accept a new address, port, mode or bins although that cuts the VIP's connections"

var vipCommands = []editCommand{{
	use: "add NAME ADDRESS:PORT", short: "Add a service",
	example: "  prism config vip add web 10.200.0.1:80\n  prism config vip add web6 '[2001:db8::1]:443' --mode nexthop",
	fields:  true, operand: "address", force: forceShape, wait: true, change: addVIP,
}, {
	use: "set NAME [ADDRESS:PORT]", short: "Change a service",
	example: "  prism config vip set web --idle-timeout 3600",
	fields:  true, unset: true, force: forceShape, wait: true, change: setVIP,
}, {
	use: "del NAME", short: "Delete a service; its open connections go on, and its pool stays",
	example: "  prism config vip del web",
	force:   "cut the VIP's connections", wait: true, change: deleteRows,
}, {
	use: "wait NAME", short: "Wait until a service is as configured, or is gone",
	example: "  prism config vip wait web --timeout 30",
}}

func addVIP(r *editRun) error {
	if err := r.endpoint(r.args[1]); err != nil {
		return err
	}
	if _, ok := r.fields["port"]; !ok {
		return fmt.Errorf("%s has no port; write 10.200.0.1:80, or for IPv6 [2001:db8::1]:80", schema.Quote(r.args[1]))
	}
	return r.Add(schema.ID{Table: schema.VIP, Name: schema.Trim(r.args[0])}, r.fields)
}

func setVIP(r *editRun) error {
	if len(r.args) == 2 {
		if err := r.endpoint(r.args[1]); err != nil {
			return err
		}
	}
	return setRows(r)
}
