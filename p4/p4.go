// Package p4 holds Prism's P4 program in the forms that p4c compiles it to.
package p4

import _ "embed"

//go:generate sh generate.sh

// P4Info is the program's control interface: a binary p4.config.v1.P4Info.
//
//go:embed compiled/prism.p4info.bin
var P4Info []byte

// BMv2JSON is the program's device configuration for simple_switch_grpc.
//
//go:embed compiled/prism.json
var BMv2JSON []byte

// The program's ports on BMv2. Front port n, which must be below FrontPorts, is
// paired with port FixedPorts+n, which leads to the fixed pipeline.
const (
	FrontPorts = 254
	FixedPorts = 256
	CPUPort    = 510
)
