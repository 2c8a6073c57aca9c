#!/bin/bash
# Usage: deps.sh GROUP...
# Installs the Debian or Ubuntu packages that a group lacks, and does nothing if
# it lacks none. p4c and BMv2 are in no distribution, and are never installed.
set -euo pipefail
PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin

# Each line is a package, how to tell that it is there, and the groups that need
# it. The test is a program on PATH, a file, or py:MODULE of the system's Python.
packages() {
	cat <<'END'
make              make                          make
redis-server      redis-server                  demo test testbed
redis-tools       redis-cli                     demo test testbed
iproute2          ip                            demo test testbed
ethtool           ethtool                       demo test testbed
nftables          nft                           demo test
spin              spin                          test
gcc               gcc                           test
libc6-dev         /usr/include/stdio.h          test
libyang2-tools    yanglint                      test
python3           /usr/bin/python3              test testbed lint image
python3-click     py:click                      test lint
python3-redis     py:redis                      test testbed lint
python3-tabulate  py:tabulate                   test lint
podman            podman                        test image
runc              runc                          test image
uidmap            newuidmap                     image
util-linux        setpriv                       test
flake8            /usr/bin/flake8               lint
mypy              /usr/bin/mypy                 lint
shellcheck        shellcheck                    lint
clang             clang                         generate
llvm              llvm-strip                    generate
libbpf-dev        /usr/include/bpf/bpf_helpers.h generate
protobuf-compiler protoc                        generate
libprotobuf-dev   /usr/include/google/protobuf/any.proto generate
linux-libc-dev    /usr/include/linux/bpf.h      generate
END
}

present() {
	case $1 in
	py:*) /usr/bin/python3 -c "import ${1#py:}" 2>/dev/null ;;
	/*) [[ -e $1 ]] ;;
	*) command -v "$1" >/dev/null ;;
	esac
}

missing=()
for group in "$@"; do
	known=false
	while read -r package check groups; do
		[[ " $groups " == *" $group "* ]] || continue
		known=true
		# Whoever has chosen an engine needs no other.
		[[ $group == image && $package != python3 && -n ${CONTAINER_ENGINE:-} ]] && continue
		present "$check" || missing+=("$package")
	done < <(packages)
	if ! $known; then
		echo "deps.sh: no group named $group" >&2
		exit 2
	fi
done
((${#missing[@]} > 0)) || exit 0

if ! command -v apt-get >/dev/null; then
	echo "This machine has no apt-get. Install its equivalents of: ${missing[*]}" >&2
	exit 1
fi
as_root=$(dirname "$0")/as-root.sh
echo "Installing ${missing[*]}"
if ! "$as_root" true 2>/dev/null; then
	echo "That needs root, which sudo does not give here. As root, run: $0 $*" >&2
	exit 1
fi
apt=("$as_root" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
"${apt[@]}" update || echo "apt-get update failed; going on with the package lists at hand" >&2
# The package of yanglint is named after the library's major version.
if [[ " ${missing[*]} " == *" libyang2-tools "* && -z $(apt-cache madison libyang2-tools) ]]; then
	missing=("${missing[@]/libyang2-tools/libyang3-tools}")
fi
"${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
