// Package p4rt speaks P4Runtime, as a client and as a server, for any P4
// program. The messages are in p4v1 and p4config, generated from proto/.
package p4rt

//go:generate ./generate.sh
