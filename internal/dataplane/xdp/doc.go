// Package xdp runs the pipeline of p4/prism.p4 as an XDP program on Linux ports.
//
// The program is attached by netlink, so it needs neither a process nor a pin to
// stay: the ports hold the program, and the program holds its maps. A later
// process finds them there, in any container that shares the network namespace,
// and puts its own program in place with one atomic swap on each port.
package xdp

//go:generate sh generate.sh prism -type size -type bin -type lease_bits -type release -type link_flag -type punt
