"""Runs the prism binary, which only the container has."""

import subprocess
import sys
from typing import IO, Any, Optional, Sequence

from .text import Refusal

CONTAINER = 'prism'


def flags(**given: Any) -> list[str]:
    """Turns the values of Click's options back into flags."""
    return ['--' + name.replace('_', '-') + ('' if value is True else f'={value}')
            for name, value in given.items() if value]


def inspect_container() -> subprocess.CompletedProcess[str]:
    """Prints whether the container runs, and its image."""
    return subprocess.run(['docker', 'inspect', '--type', 'container', '--format', '{{.State.Running}} {{.Image}}',
                           CONTAINER], capture_output=True, text=True)


def container_runs() -> bool:
    return inspect_container().stdout.startswith('true ')


def run_prism(args: Sequence[str], stdin: Optional[IO[bytes]] = None, needs_agent: bool = True) -> None:
    """Runs the prism binary and exits with its code. With the container stopped, a throwaway one may stand in."""
    found = inspect_container()
    running, _, image = found.stdout.strip().partition(' ')
    # Only through a terminal does Ctrl-C reach the program in the container.
    terminal = ['--tty'] if not stdin and all(f.isatty() for f in (sys.stdin, sys.stdout, sys.stderr)) else []
    options = ['--interactive', *terminal] if stdin or terminal else []
    if running == 'true':
        command = ['docker', 'exec', *options, CONTAINER, 'prism']
    elif image and not needs_agent:
        command = ['docker', 'run', '--rm', *options, '--network', 'none', '--volumes-from', CONTAINER,
                   '--entrypoint', 'prism', image]
    else:
        cause = f' ({found.stderr.strip()})' if found.returncode else ''
        raise Refusal(f'the {CONTAINER} container is not running{cause}; '
                      'start it with: config feature state prism enabled')
    sys.exit(subprocess.call([*command, *args], stdin=stdin))
