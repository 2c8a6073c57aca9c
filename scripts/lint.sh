#!/bin/bash
# Runs every linter, and fails if any of them does.
# shellcheck disable=SC2317 # the lint_ functions are called by name
set -uo pipefail
cd "$(dirname "$0")/.." || exit 1

golangci_version=2.15.0
. scripts/goenv.sh

# sources lists the project's files that match the tests of find.
sources() {
	find . \( -name .git -o -name .tools -o -name bin -o -name dist \) -prune -o -type f \( "$@" \) -print | sort
}

lint_gofmt() {
	local unformatted
	unformatted=$(sources -name '*.go' | xargs "$(go env GOROOT)/bin/gofmt" -l) || return
	[[ -z $unformatted ]] || ! echo "not formatted: $unformatted"
}

lint_golangci() {
	local program
	for program in golangci-lint .tools/golangci-lint; do
		if [[ $("$program" version --short 2>/dev/null) == "$golangci_version" ]]; then
			"$program" run ./...
			return
		fi
	done
	GOBIN=$PWD/.tools go install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$golangci_version" &&
		.tools/golangci-lint run ./...
}

lint_flake8() { sources -name '*.py' | xargs -r flake8; }

# One folder at a time, because the plugins share names with the modules that load them.
lint_mypy() {
	local folder failed=0
	while read -r folder; do
		mypy "$folder"/*.py || failed=1
	done < <(sources -name '*.py' | xargs -r dirname | sort -u)
	return "$failed"
}

lint_shellcheck() { sources -name '*.sh' -o -path ./.ci/run | xargs shellcheck --external-sources; }

failed=()
for linter in gofmt golangci flake8 mypy shellcheck; do
	echo "== $linter"
	"lint_$linter" || failed+=("$linter")
done
if ((${#failed[@]} > 0)); then
	echo "failed: ${failed[*]}" >&2
	exit 1
fi
