#!/bin/sh
# Rebuilds p4v1 and p4config from proto/. Needs protoc on PATH.
set -eu
cd "$(dirname "$0")"
GOBIN=$(mktemp -d)
export GOBIN
trap 'rm -rf "$GOBIN"' EXIT
go install google.golang.org/protobuf/cmd/protoc-gen-go
go install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
module=github.com/prism-lb/prism/internal/dataplane/p4rt
PATH=$GOBIN:$PATH protoc -I proto \
	--go_out=. --go_opt=module=$module --go-grpc_out=. --go-grpc_opt=module=$module \
	proto/p4/v1/*.proto proto/p4/config/v1/*.proto
