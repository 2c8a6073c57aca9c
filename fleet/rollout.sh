#!/bin/bash
set -euo pipefail

usage() {
	cat <<'END'
Usage: rollout.sh [OPTION]... TARBALL [SWITCH]...

Installs or upgrades Prism on one switch at a time. A switch must be healthy
before and after. The first that is not healthy after is rolled back, and the
rollout stops there. Switches that already run the version are skipped.

  --hosts FILE     more switches, one a line; # starts a comment
  --dry-run        check each switch and say what would be done
  --timeout SECS   how long a switch may take to become healthy (120)
  --soak SECS      how long it must then stay healthy (30)

A switch is [user@]host, reached by ssh without a password, with sudo.
Exit status: 0 done; 1 stopped, with that switch as it was; 2 bad usage;
3 stopped, and that switch needs attention.
END
}

misuse() {
	echo "rollout.sh: $*; see --help" >&2
	exit 2
}

say() { echo "$switch: $*"; }

stop() {
	say "$2" >&2
	echo "Stopped. ${#finished[@]} of ${#switches[@]} switches run $version${finished[*]:+: ${finished[*]}}" >&2
	exit "$1"
}

# remote runs a command on the switch, each argument as one word.
remote() { feed "$@" </dev/null; }

feed() {
	ssh -o BatchMode=yes -o ConnectTimeout=15 -o ServerAliveInterval=15 -- "$switch" "$(printf '%q ' "$@")"
}

running_version() { remote sonic-db-cli STATE_DB HGET 'PRISM_AGENT_TABLE|global' version; }

# served prints how many VIPs have a server.
served() {
	local vips
	vips=$(remote sudo docker exec prism prism show vips --json) || return
	grep -oE '"serving": *true' <<<"$vips" | grep -c . || true
}

# healthy VERSION COUNT: that version is running, and serves at least COUNT VIPs.
# If not, the reason is left in why.
healthy() {
	local found
	why=$(remote sudo docker exec prism prism show status --check 2>&1 >/dev/null) || return
	found=$(running_version) || true
	why="it reports version '$found'"
	[[ $found == "$1" ]] || return
	found=$(served) || true
	why="it serves ${found:-no} VIPs, and served $2"
	((${found:--1} >= $2))
}

# gate VERSION COUNT waits for health, and then fails at the first lapse.
gate() {
	local deadline=$((SECONDS + timeout))
	until healthy "$@"; do
		((SECONDS < deadline)) || return
		sleep 1
	done
	deadline=$((SECONDS + soak))
	while ((SECONDS < deadline)); do
		sleep 1
		healthy "$@" || return
	done
}

install() { remote sudo sonic-package-manager install --yes "$@"; }

# roll_back OLD COUNT returns the switch to version OLD, or to having no Prism.
roll_back() {
	if [[ -z $1 ]]; then
		local state
		state=$(feature_state) || return
		[[ -n $state ]] || return 0
		# The XDP program outlasts the container.
		remote sudo config feature state prism disabled &&
			remote sudo docker run --rm --privileged --network host --volume /run/prism:/run/prism \
				"localhost/prism:$version-$arch" switch detach &&
			remote sudo sonic-package-manager uninstall --yes --keep-config prism
		return
	fi
	# The package manager undoes a failed install by itself.
	! healthy "$@" || return 0
	# systemd allows three starts in twenty minutes, and a crashing build has used them.
	remote sudo systemctl reset-failed prism || true
	install --allow-downgrade --from-tarball "$stage/previous.tar" || true
	gate "$@"
}

feature_state() { remote sonic-db-cli CONFIG_DB HGET 'FEATURE|prism' state; }

# prepare OLD copies the tarball, and saves the running image, which an upgrade deletes.
prepare() {
	stage=$(remote mktemp -d /var/tmp/prism-rollout.XXXXXX) &&
		feed dd status=none "of=$stage/new.tar" <"$tarball" &&
		[[ $(remote sha256sum "$stage/new.tar") == "$checksum "* ]] || return
	[[ -n $1 ]] || return 0
	local image
	image=$(remote sudo docker inspect --format '{{.Image}}' prism) &&
		image=$(remote sudo docker inspect --format '{{index .RepoTags 0}}' "$image") &&
		remote sudo docker save --output "$stage/previous.tar" "$image"
}

clean_up() { [[ -z $stage ]] || remote sudo rm -rf "$stage" || true; }

roll() {
	local state machine old='' count=0 how=--enable stage=''
	machine=$(remote uname -m) || stop 1 "cannot be reached"
	state=$(feature_state) || stop 1 "cannot read its CONFIG_DB"
	[[ $machine:$arch == x86_64:amd64 || $machine:$arch == aarch64:arm64 ]] ||
		stop 1 "is $machine, and the image is for $arch"
	if [[ -n $state ]]; then
		how=--allow-downgrade
		old=$(running_version) || true
		healthy "$old" 0 || stop 1 "is not healthy now, so nothing was changed: $why"
		count=$(served) || stop 1 "cannot list its VIPs, so nothing was changed"
	fi
	if [[ $old == "$version" ]]; then
		say "already runs $version"
	elif $dry_run; then
		say "would go from ${old:-no Prism} to $version"
		return
	else
		say "going from ${old:-no Prism} to $version"
		prepare "$old" || { clean_up && stop 1 "could not take the image, so nothing was changed"; }
		why="the install failed"
		if ! { install "$how" --from-tarball "$stage/new.tar" && gate "$version" "$count"; }; then
			say "rolling back: $why" >&2
			roll_back "$old" "$count" || stop 3 "THE ROLLBACK FAILED: $why. The images are in $stage"
			clean_up
			stop 1 "rolled back to ${old:-no Prism}"
		fi
		clean_up
		[[ -n $old ]] || remote sudo config save --yes || stop 3 "runs $version, but 'config save' failed"
		say "runs $version"
	fi
	finished+=("$switch")
}

dry_run=false timeout=120 soak=30 operands=() listed=() finished=() why=''
while (($# > 0)); do
	case $1 in
	--help | -h) usage && exit ;;
	--dry-run) dry_run=true ;;
	--timeout | --soak)
		[[ ${2:-} =~ ^(0|[1-9][0-9]{0,5})$ ]] || misuse "$1 needs a whole number of seconds"
		declare "${1#--}=$2"
		shift
		;;
	--hosts)
		[[ -r ${2:-} ]] || misuse "cannot read the hosts file '${2:-}'"
		mapfile -t -O "${#listed[@]}" listed < <(sed -E '1s/^\xef\xbb\xbf//; s/#.*//; s/^\s+|\s+$//g; /^$/d' "$2")
		shift
		;;
	-*) misuse "unknown option $1" ;;
	*) operands+=("$1") ;;
	esac
	shift
done
tarball=${operands[0]:-}
switches=("${operands[@]:1}" "${listed[@]}")
((${#switches[@]} > 0)) || misuse "name a tarball and at least one switch"
for switch in "${switches[@]}"; do
	[[ $switch =~ ^[[:alnum:]_][[:alnum:]_.@:%-]*$ ]] || misuse "'$switch' is not [user@]host"
done
tag='prism:([0-9][0-9A-Za-z.-]*)-(amd64|arm64)"'
[[ $(tar -xOf "$tarball" manifest.json 2>/dev/null) =~ $tag ]] || misuse "'$tarball' is not a tarball from 'make image'"
version=${BASH_REMATCH[1]} arch=${BASH_REMATCH[2]}
checksum=$(sha256sum <"$tarball" | cut -d ' ' -f 1)

for switch in "${switches[@]}"; do
	roll
done
$dry_run || echo "All ${#switches[@]} switches run $version."
