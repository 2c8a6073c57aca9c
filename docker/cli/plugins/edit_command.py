"""Makes the arguments, options and callbacks of the commands that change CONFIG_DB."""

import re
from typing import Any, Callable, Optional, Sequence

import click
import utilities_common.cli as clicommon
from utilities_common.db import Db

from .commands import command, completion, flag, seconds
from .container import container_runs, flags, run_prism
from .edit import Edit
from .fields import DIP, FIELDS, POOL, SERVER_NAME, VIP
from .rows import read_rows
from .text import Refusal

TIMEOUT = click.Option(['--timeout'], metavar='TIME', help='wait this long at most, such as 90 or 10m, then exit '
                       'with code 3; 0 is for ever (default 30m)')
WAIT = [flag('wait', 'return once the agent has carried the change out'), TIMEOUT]


class Words(click.Choice):
    """Offers words in help and completion, and leaves the judging to clean_value."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value


def argument(name: str, table: str = '', **more: Any) -> click.Argument:
    """Returns an argument that completes to the names of a table's rows."""
    def names(ctx: click.Context) -> list[str]:
        rows = read_rows(Db(), 'CONFIG_DB', '', '|')
        if table == POOL:
            found = {id.pool or row.get('pool', id.name) for id, row in rows.items() if id.table in (VIP, POOL, DIP)}
        else:
            found = {id.name for id in rows if id.table == table and id.pool in ('', ctx.params.get('pool'))}
        return [name for name in found if re.fullmatch(SERVER_NAME, name)]

    return click.Argument([name], **{'required': True, **more, **(completion(names) if table else {})})


def field_options(table: str, unset: bool = False, without: str = '') -> list[click.Parameter]:
    options: list[click.Parameter] = []
    for name, field in FIELDS[table].items():
        if name == without:
            continue
        hint = field.unit.upper() or {'number': 'N', 'address': 'ADDRESS', 'prefixes': 'LIST'}.get(field.kind)
        options.append(click.Option(['--' + name.replace('_', '-'), 'field_' + name], metavar=hint,
                                    type=Words(field.words) if field.words else str,
                                    help=field.help + (f' (default {field.default})' if field.default else '')))
    if unset:
        options.append(click.Option(['--unset'], multiple=True, metavar='FIELD', type=Words(list(FIELDS[table])),
                                    help='put a field back to its default; may be repeated'))
    return options


def edit_command(group: click.Group, name: str, example: str, *params: click.Parameter,
                 asks_agent: bool = False) -> Callable[[Any], None]:
    """Makes a command of a function that takes an Edit and the command's own arguments.

    Only the binary can ask the agent, so with asks_agent it takes the command over while the container runs.
    """
    def attach(change: Any) -> None:
        @clicommon.pass_db
        def run(db: Db, unset: Sequence[str] = (), force: bool = False, wait: bool = False,
                timeout: Optional[str] = None, **given: Any) -> None:
            if timeout is not None and not wait:
                raise click.UsageError('--timeout needs --wait')
            seconds('--timeout', timeout)  # a mistake must not let the change through
            fields = {name[6:]: given.pop(name) for name in list(given) if name.startswith('field_')}
            edit = Edit(db, {name: value for name, value in fields.items() if value is not None}, unset, force)
            if asks_agent and container_runs():
                options = [f'--{field.replace("_", "-")}={value}' for field, value in edit.fields.items()]
                operands = [given[str(param.name)] for param in params if isinstance(param, click.Argument)]
                run_prism(['config', str(group.name), name, *options, *flags(force=force, wait=wait, timeout=timeout),
                           '--', *operands])
            change(edit, **given)
            edit.commit()
            if wait:
                pool = next(iter(edit.named)).pool
                names = [*filter(None, [pool]), *(id.name for id in edit.named)]
                try:
                    run_prism(['config', str(group.name), 'wait', *flags(timeout=timeout), '--', *names])
                except Refusal as cause:
                    raise Refusal('the change is saved, but ' + cause.message) from None
        run.__doc__ = change.__doc__
        command(group, name, example, *params)(run)
    return attach
