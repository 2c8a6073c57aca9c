#!/bin/sh
# Compiles prism.p4 with the p4c on PATH, and records what it was compiled from.
set -eu
export LC_ALL=C
cd "$(dirname "$0")"
command -v p4c-bm2-ss >/dev/null || { echo "p4c (p4c-bm2-ss) is not on PATH" >&2; exit 1; }

out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT
p4c-bm2-ss --std p4-16 --Werror --p4runtime-files "$out/prism.p4info.bin" -o "$out/prism.json" prism.p4

# BMv2 needs no source positions, and they name the compiler's own directories.
python3 - "$out/prism.json" >compiled/prism.json <<'PYTHON'
import json, sys
with open(sys.argv[1]) as f:
    program = json.load(f, object_hook=lambda o: {k: v for k, v in o.items() if k != "source_info"})
print(json.dumps(program, separators=(",", ":")))
PYTHON
cp "$out/prism.p4info.bin" compiled/
sha256sum prism.p4 include/*.p4 stages/*.p4 >compiled/sources.sha256
