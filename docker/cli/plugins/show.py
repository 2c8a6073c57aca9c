"""The `show prism` commands.

What Redis holds is read here, so that it can be seen while the container is
stopped. What only the agent knows comes from the prism binary in the container.
"""

import json
import time
from typing import Any, Callable, Optional

import click
import utilities_common.cli as clicommon
from utilities_common.db import Db

from .commands import JSON, command, completion, flag, seconds
from .container import flags, run_prism
from .layout import one_line
from .pages import counters, dips, migrated, sct, status, updates, vips
from .state import STATES, Page, State
from .text import Refusal, trim

DISPLAY = [JSON, click.Option(['--watch', '-w'], is_flag=True, help='show it again and again, until interrupted'),
           click.Option(['--interval'], metavar='TIME', help='the time between refreshes, with --watch (default 1s)')]

prism = clicommon.AbbreviationGroup('prism', help='Show what the Prism load balancer is doing')


def vip_argument(required: bool = False) -> click.Argument:
    return click.Argument(['vip'], required=required,
                          **completion(lambda ctx: [row['name'] for row in State(Db()).rows('VIP')]))


def add_page(page: Callable[[State], Page], example: str, *params: click.Parameter) -> None:
    def draw(state: State, as_json: bool) -> str:
        content, blocks = page(state)
        return json.dumps(content, indent=2) if as_json else '\n\n'.join(blocks)

    @clicommon.pass_db
    def run(db: Db, watch: bool, interval: Optional[str], check: bool = False, **given: Any) -> None:
        vip, as_json, period = trim(given.get('vip') or ''), given['json'], seconds('--interval', interval, 1)
        if interval is not None and not watch:
            raise click.UsageError('--interval needs --watch')
        if period < 0.1:
            raise click.UsageError('--interval is too short; use 100ms or more')
        if watch and check:
            raise click.UsageError('--check and --watch do not go together')
        if watch:
            repeat(lambda: draw(State(db, vip), as_json), period, as_json)
            return
        state = State(db, vip)
        click.echo(draw(state, as_json))
        if check and (state.stale or state.agent['status'] != 'running'):
            raise Refusal('unhealthy: ' + (state.stale or one_line('{status}: {reason}'.format(**state.agent))))

    run.__doc__ = page.__doc__
    command(prism, page.__name__, f'show prism {page.__name__} {example}', *params, *DISPLAY)(run)


def repeat(draw: Callable[[], str], interval: float, as_json: bool) -> None:
    try:
        while True:
            try:
                text = draw()
            except Refusal as error:  # a VIP may come back
                click.echo('Error: ' + error.message, err=True)
            else:
                if not as_json:
                    click.clear()
                    path = click.get_current_context().command_path
                    text = f'Every {interval:g}s: {path}    {time.strftime("%Y-%m-%d %H:%M:%S")}\n\n{text}\n'
                click.echo(text)
            time.sleep(interval)
    except KeyboardInterrupt:
        pass


def add_binary_command(words: str, help: str, example: str, *params: click.Parameter, needs_agent: bool = True) -> None:
    """Adds a command that hands its arguments to the prism binary, and exits with its code."""
    def run(**given: Any) -> None:
        operands = [given.pop(str(param.name)) for param in params if isinstance(param, click.Argument)]
        run_prism([*words.split(), *flags(**given), '--', *(word for word in operands if word is not None)],
                  needs_agent=needs_agent)

    name, run.__doc__ = words.split()[-1], help
    command(prism, name, f'show prism {name} {example}', *params)(run)


add_page(status, '--json',
         flag('check', 'exit with 1 unless the agent is alive, configured and in charge of its target'))
for each in (vips, dips, sct, migrated, updates, counters):
    add_page(each, 'web', vip_argument())
add_binary_command('show bins', 'Show each bin and its owner', 'web', vip_argument(), *DISPLAY)
add_binary_command(
    'show connections', 'List the connections that the agent tracks', 'web --dip s1', vip_argument(),
    click.Option(['--dip'], metavar='SERVER', help='only those on this server, given by name or address'),
    click.Option(['--state'], type=click.Choice(STATES, case_sensitive=False), help='only those in this state'),
    click.Option(['--client'], help='only those from an address, with or without a port, or an IPv4 prefix'),
    flag('pinned', 'only those that are pinned'),
    click.Option(['--limit'], metavar='N', help='stop after N connections'), *DISPLAY)
add_binary_command('trace', "Say where one client's packets go", 'web 192.0.2.7:41000', vip_argument(required=True),
                   click.Argument(['client'], metavar='CLIENT:PORT'), JSON)
add_binary_command('doctor', 'Look for what is wrong, and say how to fix it', '--json', JSON, needs_agent=False)
add_binary_command('show techsupport', 'Print all that a report of a problem needs', '> prism.txt', needs_agent=False)


def register(cli: click.Group) -> None:
    cli.add_command(prism)
