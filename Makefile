# Each target installs the Debian packages that it lacks. `make help` lists them.

VERSION ?= $(shell scripts/version.sh)
ARGS ?=
export VERSION

.PHONY: build demo test race lint image bench fuzz p4 generate clean help

build: ## build bin/prism
	@scripts/build.sh bin/prism

demo: build ## change a pool under real TCP, in network namespaces (ARGS="--seconds 20")
	@scripts/deps.sh demo
	@scripts/as-root.sh bin/prism demo $(ARGS)

test: ## run every test, as root where sudo allows (ARGS go to go test)
	@scripts/deps.sh test || [ "$$(id -u)" != 0 ] # without root, a test that lacks a package is skipped
	@scripts/test.sh $(ARGS)

# The SCT has one owner, and its tests of millions of entries take many minutes under the detector.
race: ## run the race detector on the agent and its parts (ARGS go to go test)
	@scripts/deps.sh test || [ "$$(id -u)" != 0 ]
	@ONLY='/internal/(agent|core(?!/sct)|health|sonic|dataplane/p4[a-z]*)(/|$$)' scripts/test.sh -race $(ARGS)

lint: ## run gofmt, golangci-lint, flake8, mypy and shellcheck
	@scripts/deps.sh lint
	@scripts/lint.sh

image: ## build the SONiC image and its tarball in dist/ (ARCH=amd64 or arm64; both by default)
	@scripts/deps.sh image
	@docker/build.sh $(ARCH)

bench: build ## run the benchmarks (BENCH="sct packet" picks some; ARGS go to prism bench)
	@scripts/deps.sh demo
	@set -e; for name in $(or $(BENCH),sct learn update restart packet forward poll load idle); do \
		scripts/as-root.sh bin/prism bench $$name $(ARGS); \
	done

fuzz: ## run each fuzz target for FUZZTIME (30s)
	@scripts/fuzz.sh $(or $(FUZZTIME),30s)

p4: ## compile p4/prism.p4 with the p4c on PATH
	go generate ./p4

generate: ## rebuild the BPF objects and the other generated files, but for the P4 program
	@scripts/deps.sh generate
	go generate $$(go list ./... | grep -v '/p4$$')

clean: ## remove what the other targets have built
	rm -rf bin dist .tools .mypy_cache

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z0-9]+:.*## / { printf "  %-9s %s\n", $$1, $$2 }' Makefile
