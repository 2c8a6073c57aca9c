#!/bin/sh
# Usage: as-root.sh COMMAND...
# Runs a command as root, through sudo if need be, with the caller's PATH and the sbin folders.
PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin
if [ "$(id -u)" -eq 0 ]; then
	exec "$@"
fi
if ! command -v sudo >/dev/null; then
	echo "This needs root, and sudo is not installed. As root, run: $*" >&2
	exit 1
fi
exec sudo env "PATH=$PATH" "$@"
