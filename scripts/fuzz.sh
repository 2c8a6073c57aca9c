#!/bin/bash
# Usage: fuzz.sh DURATION
# Runs each fuzz target in turn, and stops at the first that finds something.
set -euo pipefail
cd "$(dirname "$0")/.."
duration=${1:?usage: fuzz.sh DURATION}

grep -roE --include='*_test.go' '^func Fuzz\w+' . | sort | while IFS=: read -r file declaration; do
	target=${declaration#func }
	echo "== $target in $(dirname "$file")"
	go test -run '^$' -fuzz "^$target\$" -fuzztime "$duration" "$(dirname "$file")" </dev/null
done
