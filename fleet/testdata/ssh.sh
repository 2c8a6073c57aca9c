#!/bin/bash
# Stands in for ssh and for the switches behind it. It connects to nothing: a
# switch is the folder $FLEET/NAME, and its programs are the functions below.
#
# In that folder: version (absent without Prism), machine,
# and faults, whose lines are such as "crash 2.0.0". $FLEET/log lists all changes.
# shellcheck disable=SC2317 # the functions are called by the command
set -u
while [[ $1 != -- ]]; do shift; done
cd "$FLEET/$2" 2>/dev/null || exit 255
command=$3

fault() { grep -qsx "$1 $(cat version 2>/dev/null)" faults; }
record() { echo "${PWD##*/} $*" >>../log; }

sudo() { "$@"; }
uname() { cat machine; }
mktemp() { command mktemp -d "$PWD/stage with space.XXXXXX"; }
systemctl() { :; }
config() { record config "$@"; }

sonic-db-cli() {
	[[ -e version ]] || return 0
	case "$*" in
	'CONFIG_DB HGET FEATURE|prism state') echo enabled ;;
	'STATE_DB HGET PRISM_AGENT_TABLE|global version') cat version ;;
	*) return 64 ;;
	esac
}

docker() {
	case "$*" in
	'exec prism prism show status --check')
		if fault crash || { fault flaky && [[ -e seen ]]; }; then
			echo "the agent stopped" >&2
			return 1
		fi
		! fault flaky || touch seen
		;;
	'exec prism prism show vips --json') fault idle || echo '[{"serving": true}]' ;;
	'inspect --format {{.Image}} prism') echo sha256:1234 ;;
	'inspect --format {{index .RepoTags 0}} sha256:1234') echo "localhost/prism:$(cat version)-amd64" ;;
	"run --rm --privileged --network host "*" localhost/prism:$(cat version)-amd64 switch detach") record detach ;;
	'save --output '*) echo "\"$4\"" >"$3" ;;
	*) return 64 ;;
	esac
}

sonic-package-manager() {
	if [[ $1 == uninstall ]]; then
		record uninstall
		rm version
		return
	fi
	local new
	new=$(grep -aoP 'prism:\K[0-9.]+' "${*: -1}")
	# The real one refuses --enable in an upgrade, and a downgrade that is not allowed.
	if [[ -e version ]]; then
		[[ $* == *--allow-downgrade* && $* != *--enable* && $new != "$(cat version)" ]] || return 1
	else
		[[ $* == *--enable* ]] || return 1
	fi
	! grep -qsx "refuse $new" faults || return 1
	record install "$new"
	echo "$new" >version
}

eval "$command"
