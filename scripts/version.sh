#!/bin/sh
# Prints the version to build: the tag on this commit, or else the contents of
# VERSION. SONiC's package manager accepts only semantic versions.
cd "$(dirname "$0")/.." || exit 1
tag=$(git describe --tags --exact-match --match 'v[0-9]*' 2>/dev/null) || tag=$(cat VERSION)
echo "${tag#v}"
