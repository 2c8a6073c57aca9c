#!/usr/bin/python3
"""Usage: run.py DIR config|show|sonic-clear ARG...

Runs the plugins that ../bundle.py wrote to DIR, on the Redis that $PRISM_DB_CONFIG describes.
The packages beside this file stand in for the parts of SONiC's that the plugins use.
"""

import importlib.util
import os
import sys
from typing import Any

import click

FILES = {'config': 'config.py', 'show': 'show.py', 'sonic-clear': 'clear.py'}


def load(folder: str, program: str) -> Any:
    """Imports a plugin alone, as it is on a switch."""
    spec = importlib.util.spec_from_file_location('prism', os.path.join(folder, FILES[program]))
    assert spec and spec.loader
    plugin = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(plugin)
    return plugin


def run(plugin: Any, program: str, args: list[str]) -> None:
    root = click.Group(program, context_settings={'help_option_names': ['-h', '--help', '-?']})
    plugin.register(root)
    root.main(args, prog_name=program)


if __name__ == '__main__':
    sys.dont_write_bytecode = True
    if len(sys.argv) < 3 or sys.argv[2] not in FILES:
        sys.exit(__doc__)
    run(load(sys.argv[1], sys.argv[2]), sys.argv[2], sys.argv[3:])
