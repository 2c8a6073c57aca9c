#!/bin/bash
# Usage: test.sh [GO TEST FLAGS]
# Runs every test. Packages that put real TCP through namespaces go last and one
# at a time, so that no other test takes the cores from them.
# ONLY, if set, is a Perl regular expression that picks the packages.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin

. scripts/goenv.sh
[[ " $* " != *" -race "* ]] || CGO_ENABLED=1

go mod download
go=(go)
if ((EUID != 0)); then
	if command -v sudo >/dev/null && sudo true; then
		# Root reads this user's modules, and keeps a build cache of its own.
		go=(scripts/as-root.sh env "CI=${CI:-}" "PRISM_LONG=${PRISM_LONG:-}" "CGO_ENABLED=$CGO_ENABLED"
			"GOMODCACHE=$(go env GOMODCACHE)" "GOFLAGS=$GOFLAGS" PYTHONDONTWRITEBYTECODE=1 "$(go env GOROOT)/bin/go")
	else
		echo "No root: the tests that need namespaces or XDP will be skipped." >&2
	fi
fi

packages=$(go list ./... | grep -P "${ONLY:-.}")
real_tcp='/prism/(internal/dev/(lab|demo|bench)|test|docker|sonic-vs)(/|$)'
mapfile -t tcp < <(grep -E "$real_tcp" <<<"$packages")
mapfile -t rest < <(grep -vE "$real_tcp" <<<"$packages")

# Go's cache of results cannot see the scripts and models that tests run in other processes.
status=0
((${#rest[@]} == 0)) || "${go[@]}" test -count=1 "$@" "${rest[@]}" || status=$?
((${#tcp[@]} == 0)) || "${go[@]}" test -count=1 -p 1 "$@" "${tcp[@]}" || status=$?
exit "$status"
