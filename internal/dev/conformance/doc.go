// Package conformance has only tests. They hold the model, the XDP program and
// the P4 program on BMv2 to one table of packets, and to one another.
package conformance
