// Package e2e tests the whole of Prism on real TCP: Redis, the agent and a data
// plane run as processes in a lab of namespaces. It needs root.
//
// Run it with PRISM_LONG=1 for the long forms, and with simple_switch_grpc on PATH for BMv2.
package e2e
