#!/bin/bash
# Usage: build.sh [ARCH...]
# Builds the image localhost/prism:VERSION-ARCH and saves it as
# DIST/prism-VERSION-ARCH.tar, for amd64 and arm64 unless told otherwise. Nothing
# is pulled and nothing runs in the image, so any machine builds both.
#
# VERSION, DIST (dist) and CONTAINER_ENGINE (podman if installed, else docker)
# may be set.
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
export VERSION=${VERSION:-$("$root/scripts/version.sh")}
dist=${DIST:-$root/dist}
engine=${CONTAINER_ENGINE:-$(command -v podman || echo docker)}
PATH=$PATH:/usr/sbin
size_limit=40000000

fail() {
	echo "build.sh: $*" >&2
	exit 1
}

[[ $VERSION =~ ^[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?$ ]] ||
	fail "VERSION is '$VERSION', but SONiC needs one like 1.2.3 or 1.2.3-rc1"
command -v "$engine" >/dev/null || fail "needs podman or docker, and $engine is not on PATH"
(($# > 0)) || set -- amd64 arm64
for arch in "$@"; do
	[[ $arch == amd64 || $arch == arm64 ]] || fail "cannot build for '$arch': choose amd64 or arm64"
done

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$stage/cli" "$dist"
"$root/docker/cli/bundle.py" "$stage/cli"
chmod 644 "$stage"/cli/*.py
cp "$root/docker/Dockerfile" "$stage"

options=(
	--label "com.azure.sonic.manifest=$(sed "s/@VERSION@/$VERSION/" "$root/docker/manifest.json")"
	--label "com.azure.sonic.yang-module=$(<"$root/docker/yang/sonic-prism.yang")"
	--label "org.opencontainers.image.title=prism"
	--label "org.opencontainers.image.version=$VERSION"
)
if [[ $("$engine" --version) == podman* ]]; then
	options+=(--format docker) # the OCI format has no health check
fi

for arch in "$@"; do
	image=localhost/prism:$VERSION-$arch
	tarball=$dist/prism-$VERSION-$arch.tar
	GOOS=linux GOARCH=$arch "$root/scripts/build.sh" "$stage/prism"
	chmod 755 "$stage/prism"
	"$engine" build --quiet --platform "linux/$arch" --tag "$image" "${options[@]}" "$stage" >/dev/null
	"$engine" save "$image" >"$tarball"
	size=$(stat -c %s "$tarball")
	((size < size_limit)) || fail "$tarball has $size bytes, and the limit is $size_limit"
	echo "$image: $tarball ($((size / 1000000)).$((size / 100000 % 10)) MB)"
done
