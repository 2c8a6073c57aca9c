# shellcheck shell=sh
# How Go is run for builds, tests and lint alike, so that they share one build cache.
#
# grpcnotrace drops gRPC's debug pages. Their templates would make the linker keep
# every method of every type, which is a third of the binary.
export CGO_ENABLED=0
export GOFLAGS="${GOFLAGS:-} -tags=grpcnotrace -buildvcs=false"
