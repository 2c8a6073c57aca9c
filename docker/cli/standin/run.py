#!/usr/bin/python3
"""Runs Prism's plugins off a switch, on the Redis that $PRISM_DB_CONFIG describes.

    run.py [--plugins DIR] config|show|sonic-clear ARG...

The packages beside this file stand in for the parts of SONiC's that the plugins use.
"""

import importlib.util
import os
import sys

import click


def main(args: list[str]) -> None:
    folder = os.path.join(os.path.dirname(os.path.abspath(__file__)), '..')
    if args[:1] == ['--plugins']:
        folder, args = args[1], args[2:]
    files = {'config': 'config.py', 'show': 'show.py', 'sonic-clear': 'clear.py'}
    if not args or args[0] not in files:
        sys.exit(__doc__)
    spec = importlib.util.spec_from_file_location('prism', os.path.join(folder, files[args[0]]))
    assert spec and spec.loader
    plugin = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(plugin)
    root = click.Group(args[0], context_settings={'help_option_names': ['-h', '--help', '-?']})
    plugin.register(root)
    root.main(args[1:], prog_name=args[0])


if __name__ == '__main__':
    sys.dont_write_bytecode = True
    main(sys.argv[1:])
