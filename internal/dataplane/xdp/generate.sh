#!/bin/sh
# Usage: generate.sh NAME [bpf2go flags]
# Compiles bpf/NAME.c of the current package, and records what it was compiled
# from. One little-endian object serves amd64 and arm64.
set -eu
export LC_ALL=C
name=$1
shift
go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel "$@" "$name" "bpf/$name.c" -- \
	-mcpu=v3 -Wall -Werror -fno-strict-aliasing -I"/usr/include/$(uname -m)-linux-gnu"
sha256sum bpf/*.[ch] >bpf/sources.sha256
