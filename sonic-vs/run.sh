#!/bin/bash
set -euo pipefail

usage() {
	cat <<'END'
Usage: run.sh [--image IMAGE] [--target xdp|bmv2] [--prism FILE] [--keep]

Wires Prism, a client and three servers to a virtual switch, loads
config_db.json, runs a smoke test, and removes everything again.

  --image IMAGE   a docker-sonic-vs image that CONTAINER_ENGINE (docker) has;
                  without one, a stand-in takes its place
  --target NAME   the data plane: xdp (the default), or bmv2 from PATH
  --prism FILE    the binary to test; by default one is built
  --keep          after the test, leave the testbed up until Ctrl-C
END
}

fail() {
	echo "run.sh: $*" >&2
	exit 1
}

here=$(realpath "$(dirname "$0")")
engine=${CONTAINER_ENGINE:-docker}
image='' target=xdp prism='' keep=false arguments=("$@")
while (($# > 0)); do
	case $1 in
	--image | --target | --prism)
		[[ -n ${2:-} ]] || fail "$1 needs a value"
		declare "${1#--}=$2"
		shift
		;;
	--keep) keep=true ;;
	--help | -h) usage && exit ;;
	*) fail "unknown argument '$1'; see --help" ;;
	esac
	shift
done
case $target in
xdp) ;;
bmv2) command -v simple_switch_grpc >/dev/null || fail "needs BMv2's simple_switch_grpc on PATH" ;;
*) fail "--target is '$target': choose xdp or bmv2" ;;
esac
if [[ -z $prism ]]; then
	prism=$here/../bin/prism
	"$here/../scripts/build.sh" "$prism"
	"$here/../scripts/deps.sh" testbed
fi
[[ -x $prism ]] || fail "$prism is not a program"
prism=$(realpath "$prism")
if ((EUID != 0)); then
	exec "$here/../scripts/as-root.sh" env "CONTAINER_ENGINE=$engine" "$0" "${arguments[@]}" --prism "$prism"
fi
PATH=$PATH:/usr/sbin:/sbin

# shellcheck source=sonic-vs/testbed.sh
source "$here/testbed.sh"

if [[ -n $image ]]; then start_sonic_vs; else start_standin; fi
# The switch's folder of sockets is at another path on this side.
export PRISM_DB_CONFIG=$dir/database_config.json
sed "s|/var/run/redis/|$dir/redis/|" "$dir/redis/sonic-db/database_config.json" >"$PRISM_DB_CONFIG"
start_prism

ip netns exec "$name-srv0" /usr/bin/python3 -u "$here/smoke.py" "$prism"
await "the VIP's advertisement" has_key 0 STATIC_ROUTE:10.200.0.1/32
"$prism" show dips
echo "PASS on ${image:-the stand-in} with $target"

if $keep; then
	cat <<END
The testbed is up until Ctrl-C. Its logs are in $dir. As root, try:
  export PRISM_DB_CONFIG=$PRISM_DB_CONFIG
  $prism show dips --watch
  ip netns exec $name-srv0 curl http://10.200.0.1/
END
	trap 'exit 0' INT
	wait
fi
