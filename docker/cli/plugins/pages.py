"""The pages that Redis alone can fill. The tests hold them to those of `prism show`."""

import time
from typing import Sequence

from .baseline import DROPS_KEY, read_baseline
from .layout import Row, columns, duration, endpoint, one_line, table
from .state import STATES, Page, State

MAX_PIN_ROWS = 1000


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
        'SYNs': '{held_syns} held, {diverted_syns} diverted, {dropped_syns} dropped',
        'Lease lapses': '{lease_lapses}',
        'Write errors': '{write_errors}',
        'Unavailable': '{unavailable_features}',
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
        'VIP, Update, Bins moved, Bins diverted, Bins left, Pinned, Rounds, Held SYNs, Duration (ms)',
        columns(rows, 'vip serial bins_moved bins_diverted bins_left pinned rounds held_syns duration_ms')))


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
    totals = dict(state.db.get_all('COUNTERS_DB', DROPS_KEY) or {})
    drops = {reason: since_cleared(DROPS_KEY, totals, [reason])[reason]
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
