#!/bin/sh
# Usage: build.sh OUTPUT
# Builds a static prism, for GOARCH if that is set, and stamps it with VERSION.
set -eu
root=$(dirname "$0")/..
output=$(realpath -m "${1:?usage: build.sh OUTPUT}")
version=${VERSION:-$("$root/scripts/version.sh")}
cd "$root"
. scripts/goenv.sh
exec go build -o "$output" \
	-ldflags "-s -w -X github.com/prism-lb/prism/internal/version.Version=$version" ./cmd/prism
