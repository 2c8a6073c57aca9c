"""What the commands of the three plugins have in common."""

import re
from typing import Any, Callable, Iterable, Optional

import click

from .text import MILLISECONDS, quote, trim


def command(group: click.Group, name: str, example: str, *params: click.Parameter) -> Callable[[Any], None]:
    """Adds a function to a group, with its docstring and an example as the help."""
    def attach(callback: Any) -> None:
        group.add_command(click.Command(name, callback=callback, params=list(params), help=callback.__doc__,
                                        epilog=f'\b\nExample:\n  {example}'))
    return attach


def flag(name: str, help: str) -> click.Option:
    return click.Option(['--' + name], is_flag=True, help=help)


def completion(names: Callable[[click.Context], Iterable[str]]) -> dict[str, Any]:
    """Returns the setting that makes an argument complete to names, in Click 8 or Click 7."""
    def complete(ctx: click.Context, args: Any, incomplete: str) -> list[str]:  # Click 7 passes these by name
        return sorted(name for name in names(ctx) if name.startswith(incomplete))

    return {'shell_complete' if hasattr(click.Parameter, 'shell_complete') else 'autocompletion': complete}


def seconds(option: str, given: Optional[str], default: float = 0) -> float:
    """Reads a time as the binary does: a number of seconds, or numbers with units."""
    if given is None:
        return default
    text, part = trim(given).lower(), r'([0-9]{1,9}(?:\.[0-9]+)?) *(ms|s|min|m|h)'
    if re.fullmatch('[0-9.]+', text):
        text += 's'
    if not re.fullmatch(f'(?:{part})+', text):
        raise click.UsageError(f'{option} {quote(given)}: use a number of seconds, or a time such as 10m')
    return sum(float(number) * MILLISECONDS[unit] for number, unit in re.findall(part, text)) / 1000


JSON = flag('json', 'print JSON instead of a table')
