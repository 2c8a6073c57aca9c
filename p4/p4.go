// Package p4 holds Prism's P4 program in the forms that p4c compiles it to.
package p4

import _ "embed"

//go:generate sh generate.sh

var (
	//go:embed compiled/prism.p4info.bin
	p4Info string
	//go:embed compiled/prism.json
	bmv2JSON string
)

// P4Info returns a copy of the program's control interface: a binary p4.config.v1.P4Info.
func P4Info() []byte { return []byte(p4Info) }

// BMv2JSON returns a copy of the program's device configuration for simple_switch_grpc.
func BMv2JSON() []byte { return []byte(bmv2JSON) }
