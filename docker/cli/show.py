"""The `show prism` commands.

What Redis holds is read here, so that it can be seen while the container is
stopped; the tests hold these pages to those of `prism show`. What only the
agent knows comes from the prism binary in the container.
"""

import json
import os
import re
import subprocess
import sys
import time
from typing import Any, Callable, Optional, Sequence

import click
import utilities_common.cli as clicommon
from tabulate import tabulate
from utilities_common.db import Db

CONTAINER = 'prism'
STALE_AFTER = 5  # seconds
MAX_PIN_ROWS = 1000
STATES = ['half_open', 'active', 'half_closed', 'only_fin', 'under_test', 'closing']

# For each table of STATE_DB: the parts of its key, its text fields, and its numbers and truth values.
TABLES = {
    'AGENT': ('', 'status reason version target admin_socket instance config_digest',
              'heartbeat started pid sct_entries sct_capacity mct_entries mct_tests mct_capacity events lost_events '
              'untracked_connections cut_connections held_syns dropped_syns write_errors longest_pause_us'),
    'VIP': ('name', 'status reason address mode pool', 'port bins serving deleted connections pinned packets bytes'),
    'DIP': ('vip name', 'status reason pool address admin_status', 'port weight bins connections pinned packets bytes'),
    'SCT': ('vip', '', f'connections {" ".join(STATES)} incomplete_bins relearn_left_s mean_lifetime_s long_lived'),
    'MCT': ('vip signature', 'dip client', 'bin since'),
    'UPDATE': ('vip', '', 'serial bins_moved bins_left pinned rounds held_syns duration_ms'),
    'ERROR': ('key', 'reason', ''),
}
TRUTH_VALUES = ('serving', 'deleted', 'long_lived')

Row = dict[str, Any]
Page = tuple[Row, list[str]]  # for --json, and blocks of text


def decode(table: str, key: str, stored: dict[str, str]) -> Row:
    parts, texts, others = (names.split() for names in TABLES[table])
    row: Row = {**dict.fromkeys(parts, ''), **dict(zip(parts, key.split('|', len(parts) - 1)))}
    row.update((name, stored.get(name, '')) for name in texts)
    for name in others:
        text = stored.get(name, '')
        number = json.loads(text) if re.fullmatch(r'-?(0|[1-9][0-9]*)(\.[0-9]+)?', text) else 0
        row[name] = text == 'true' if name in TRUTH_VALUES else number
    return row


def one_line(value: Any) -> str:
    return ''.join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def table(header: str, rows: Sequence[Sequence[Any]]) -> str:
    cells = [[one_line(cell) for cell in row] for row in rows]
    return tabulate(cells, header.split(', '), tablefmt='simple', disable_numparse=bool(cells))


def columns(rows: Sequence[Row], names: str, **worked_out: Callable[[Row], Any]) -> list[list[Any]]:
    return [[worked_out[name](row) if name in worked_out else row[name] for name in names.split()] for row in rows]


def endpoint(row: Row) -> str:
    return ('[{address}]:{port}' if ':' in row['address'] else '{address}:{port}').format(**row)


def duration(seconds: float) -> str:
    hours, rest = divmod(abs(int(seconds)), 3600)
    text = f'{hours}h' * (hours > 0) + f'{rest // 60}m' * (hours > 0 or rest >= 60) + f'{rest % 60}s'
    return '-' * (seconds <= -1) + text


class State:
    """STATE_DB at one moment."""

    def __init__(self, db: Db, vip: str = '') -> None:
        self.db, self.vip, self.now = db.db, vip, time.time()
        self.agent = decode('AGENT', '', dict(self.db.get_all('STATE_DB', 'PRISM_AGENT_TABLE|global') or {}))
        age = int(self.now - self.agent['heartbeat'])
        self.stale = ''
        if not self.agent['status']:
            self.stale = 'no agent has reported to STATE_DB'
        elif self.agent['status'] == 'stopped':
            self.stale = f'the agent stopped {duration(age)} ago'
        elif abs(age) > STALE_AFTER:
            self.stale = f"the agent's last heartbeat was {duration(age)} ago"

    def rows(self, table: str) -> list[Row]:
        prefix = f'PRISM_{table}_TABLE|'
        keys = sorted((key[len(prefix):].split('|') for key in self.db.keys('STATE_DB', prefix + '*') or []))
        names = ['|'.join(parts) for parts in keys if self.vip in ('', parts[0])]
        if self.vip and not names and not self.db.get_all('STATE_DB', 'PRISM_VIP_TABLE|' + self.vip):
            raise click.ClickException(f'unknown VIP {json.dumps(self.vip)}; `show prism vips` lists them')
        stored = {name: dict(self.db.get_all('STATE_DB', prefix + name) or {}) for name in names}
        return [decode(table, name, row) for name, row in stored.items() if row]

    def page(self, content: Row, *blocks: str, unready_is_stale: bool = True) -> Page:
        why = self.stale
        if not why and unready_is_stale and self.agent['status'] != 'running':
            why = 'the agent is not ready: ' + one_line(self.agent['reason'])
        if why:
            return {'stale': True, 'stale_reason': why, **content}, [f'This state is stale: {why}.', *blocks]
        return {'stale': False, **content}, list(blocks)


def status(state: State) -> Page:
    """Show the agent, its tables, and any rows that it refuses"""
    agent, errors = state.agent, state.rows('ERROR')
    form = {
        'Status': '{status}', 'Reason': '{reason}', 'Version': '{version}', 'Target': '{target}',
        'Uptime': duration(max(agent['heartbeat'] - agent['started'], 0)),
        'SCT': '{sct_entries} of {sct_capacity} connections',
        'MCT': '{mct_entries} of {mct_capacity} pins, {mct_tests} idle tests',
        'Events': '{events} read, {lost_events} lost',
        'Connections': '{untracked_connections} untracked, {cut_connections} cut',
        'SYNs': '{held_syns} held, {dropped_syns} dropped',
        'Write errors': '{write_errors}',
    } if agent['status'] else {'Status': 'absent'}
    values = {name + ':': one_line(text.format(**agent)) for name, text in form.items()}
    blocks = ['\n'.join(f'{name:13} {value}' for name, value in values.items() if value)]
    if errors:
        blocks.append(table('Refused row, Reason', columns(errors, 'key reason')))
    return state.page({**agent, 'errors': errors}, *blocks, unready_is_stale=False)


def vips(state: State) -> Page:
    """Show each VIP and its status"""
    rows = state.rows('VIP')
    return state.page({'vips': rows}, table(
        'VIP, Address, Mode, Pool, Status, Bins, Connections, Pinned, Reason',
        columns(rows, 'name address mode pool status bins connections pinned reason', address=endpoint)))


def dips(state: State) -> Page:
    """Show each server, with its bins and connections"""
    rows = state.rows('DIP')
    return state.page({'dips': rows}, table(
        'VIP, DIP, Address, Weight, Admin, Status, Bins, Connections, Pinned, Reason',
        columns(rows, 'vip name address weight admin_status status bins connections pinned reason', address=endpoint)))


def sct(state: State) -> Page:
    """Count each VIP's connections by state"""
    rows = state.rows('SCT')
    return state.page({'sct': rows}, table(
        'VIP, Connections, Half open, Active, Half closed, Only FIN, Under test, Closing, Incomplete bins, '
        'Mean lifetime (s)',
        columns(rows, f'vip connections {" ".join(STATES)} incomplete_bins mean',
                mean=lambda row: f'{row["mean_lifetime_s"]:.3f}')))


def migrated(state: State) -> Page:
    """Show the connections that are pinned to their servers"""
    rows, pins = state.rows('MCT'), state.agent['mct_entries']
    blocks = [table('VIP, Signature, Client, Bin, DIP, Age',
                    columns(rows, 'vip signature client bin dip age',
                            age=lambda row: duration(max(state.now - row['since'], 0))))]
    if pins > MAX_PIN_ROWS:
        blocks.append(f'STATE_DB holds {MAX_PIN_ROWS} of the {pins} pins; '
                      '`show prism connections --pinned` lists them all.')
    return state.page({'migrated': rows, 'truncated': pins > MAX_PIN_ROWS}, *blocks)


def updates(state: State) -> Page:
    """Show each VIP's latest change of bins"""
    rows = state.rows('UPDATE')
    return state.page({'updates': rows}, table(
        'VIP, Update, Bins moved, Bins left, Pinned, Rounds, Held SYNs, Duration (ms)',
        columns(rows, 'vip serial bins_moved bins_left pinned rounds held_syns duration_ms')))


def read_baseline() -> Row:
    """Returns what `sonic-clear prism counters` saved for this user."""
    try:
        with open(os.path.join(clicommon.UserCache('prism').get_directory(), 'counters.json')) as file:
            baseline = json.load(file)
    except (OSError, ValueError):
        return {}
    return baseline if isinstance(baseline, dict) and baseline.get('version') == 1 else {}


def counters(state: State) -> Page:
    """Show packets, bytes and drops"""
    baseline = read_baseline()

    def since_cleared(key: str, now: Row, names: Sequence[str]) -> Row:
        then = {name: int(baseline.get('rows', {}).get(key, {}).get(name, 0)) for name in names}
        restarted = any(int(now[name]) < then[name] for name in names)
        return {name: int(now[name]) - (0 if restarted else then[name]) for name in names}

    traffic = ('packets', 'bytes')
    of_vips = [{'vip': row['name'], **since_cleared('PRISM_VIP_TABLE|{name}'.format(**row), row, traffic)}
               for row in state.rows('VIP')]
    of_dips = [{'vip': row['vip'], 'dip': row['name'],
                **since_cleared('PRISM_DIP_TABLE|{vip}|{name}'.format(**row), row, traffic)}
               for row in state.rows('DIP')]
    totals = dict(state.db.get_all('COUNTERS_DB', 'COUNTERS:PRISM_DROPS') or {})
    drops = {reason: since_cleared('COUNTERS:PRISM_DROPS', totals, [reason])[reason]
             for reason in sorted(totals) if reason != 'total'}

    content: Row = {'vips': of_vips, 'dips': of_dips, 'drops': drops}
    lines = sorted(of_vips + of_dips, key=lambda row: row['vip'])
    blocks = [table('VIP, DIP, Packets, Bytes',
                    columns(lines, 'vip dip packets bytes', dip=lambda row: row.get('dip', '(all)'))),
              table('Reason, Packets', list(drops.items()))]
    if baseline:
        content['cleared'] = baseline['time']
        blocks.insert(0, time.strftime('Last cleared at %Y-%m-%d %H:%M:%S.', time.localtime(baseline['time'])))
    return state.page(content, *blocks)


prism = clicommon.AbbreviationGroup('prism', help='Show what the Prism load balancer is doing')


def vip_argument(required: bool = False) -> click.Argument:
    def names(ctx: Any, args: Any, incomplete: str) -> list[str]:  # Click 7 passes these by name
        return [row['name'] for row in State(Db()).rows('VIP') if row['name'].startswith(incomplete)]

    hook: Row = {'shell_complete' if hasattr(click.Parameter, 'shell_complete') else 'autocompletion': names}
    return click.Argument(['vip'], required=required, **hook)


def parse_interval(ctx: Any, param: Any, text: Optional[str]) -> Optional[float]:
    if text is None:
        return None
    match = re.fullmatch(r'(\d+(?:\.\d+)?)(ms|s|m|)', text.strip())
    seconds = float(match[1]) * {'ms': 0.001, 'm': 60}.get(match[2], 1) if match else 0
    if seconds < 0.1:
        raise click.BadParameter('use a time of 100ms or more, such as 2s')
    return seconds


JSON = click.Option(['--json', 'as_json'], is_flag=True, help='print JSON instead of a table')
DISPLAY = [JSON, click.Option(['--watch', '-w'], is_flag=True, help='show it again and again, until interrupted'),
           click.Option(['--interval'], metavar='TIME', callback=parse_interval,
                        help='the time between refreshes, with --watch (default 1s)')]


def add_command(name: str, help: Optional[str], example: str, callback: Any, *params: click.Parameter) -> None:
    prism.add_command(click.Command(name, callback=callback, params=list(params), help=help,
                                    epilog=f'\b\nExample:\n  show prism {name} {example}'))


def add_page(page: Callable[[State], Page], example: str, *params: click.Parameter) -> None:
    def draw(state: State, as_json: bool) -> str:
        content, blocks = page(state)
        return json.dumps(content, indent=2) if as_json else '\n\n'.join(blocks)

    @clicommon.pass_db
    def run(db: Db, as_json: bool, watch: bool, interval: Optional[float], vip: Optional[str] = None,
            check: bool = False) -> None:
        vip, interval = (vip or '').strip(), interval or 1
        if watch and check:
            raise click.UsageError('--check and --watch do not go together')
        if watch:
            repeat(lambda: draw(State(db, vip or ''), as_json), interval, as_json)
            return
        state = State(db, vip)
        click.echo(draw(state, as_json))
        if check and (state.stale or state.agent['status'] != 'running'):
            why = state.stale or one_line('{status}: {reason}'.format(**state.agent))
            raise click.ClickException('unhealthy: ' + why)

    add_command(page.__name__, page.__doc__, example, run, *params, *DISPLAY)


def repeat(draw: Callable[[], str], interval: float, as_json: bool) -> None:
    try:
        while True:
            try:
                text = draw()
            except click.ClickException as error:  # a VIP may come back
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


def add_agent_command(words: str, help: str, example: str, *params: click.Parameter) -> None:
    """Adds a command that hands its arguments to the prism binary, and exits with its code."""
    def run(**given: Any) -> None:
        options, operands = [], []
        for param in params:
            value = given[str(param.name)]
            if isinstance(param, click.Argument):
                operands += [value] if value is not None else []
            elif value:
                unit = 's' if param.name == 'interval' else ''
                options.append(param.opts[0] + ('' if value is True else f'={value}{unit}'))
        found = subprocess.run(['docker', 'inspect', '--type', 'container', '--format', '{{.State.Running}}',
                                CONTAINER], capture_output=True, text=True)
        if found.stdout.strip() != 'true':
            cause = f' ({found.stderr.strip()})' if found.returncode else ''
            raise click.ClickException(f'only the agent can answer, and the {CONTAINER} container is not '
                                       f'running{cause}; start it with: config feature state prism enabled')
        # Only through a terminal does Ctrl-C reach the program in the container.
        terminal = ['--interactive', '--tty'] if all(f.isatty() for f in (sys.stdin, sys.stdout, sys.stderr)) else []
        sys.exit(subprocess.call(['docker', 'exec', *terminal, CONTAINER, 'prism', *words.split(), *options,
                                  '--', *operands]))

    add_command(words.split()[-1], help, example, run, *params)


add_page(status, '--json', click.Option(
    ['--check'], is_flag=True, help='exit with 1 unless the agent is alive, configured and in charge of its target'))
for each in (vips, dips, sct, migrated, updates, counters):
    add_page(each, 'web', vip_argument())
add_agent_command('show bins', 'Show each bin and its owner', 'web', vip_argument(), *DISPLAY)
add_agent_command(
    'show connections', 'List the connections that the agent tracks', 'web --dip s1', vip_argument(),
    click.Option(['--dip'], metavar='NAME', help='only those on this server'),
    click.Option(['--state'], type=click.Choice(STATES, case_sensitive=False), help='only those in this state'),
    click.Option(['--client'], help='only those from an address, with or without a port, or an IPv4 prefix'),
    click.Option(['--pinned'], is_flag=True, help='only those that are pinned'),
    click.Option(['--limit'], metavar='N', help='stop after N connections'), *DISPLAY)
add_agent_command('trace', "Say where one client's packets go", 'web 192.0.2.7:41000', vip_argument(required=True),
                  click.Argument(['client'], metavar='CLIENT:PORT'), JSON)
add_agent_command('doctor', 'Look for what is wrong, and say how to mend it', '--json', JSON)


def register(cli: click.Group) -> None:
    cli.add_command(prism)
