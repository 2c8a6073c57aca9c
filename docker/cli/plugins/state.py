"""Reads what the agent has written to STATE_DB, and tells whether it is stale."""

import json
import re
import time

from utilities_common.db import Db

from .layout import Row, duration, one_line
from .text import Refusal, quote

STALE_AFTER = 5  # seconds
STATES = ['half_open', 'active', 'half_closed', 'only_fin', 'under_test', 'closing']

# For each table of STATE_DB: the parts of its key, its text fields, and its numbers and truth values.
TABLES = {
    'AGENT': ('', 'status reason version target admin_socket instance config_digest unavailable_features',
              'heartbeat started pid sct_entries sct_capacity mct_entries mct_tests mct_capacity events lost_events '
              'untracked_connections cut_connections held_syns dropped_syns diverted_syns lease_lapses write_errors '
              'longest_pause_us'),
    'VIP': ('name', 'status reason address mode pool', 'port bins serving deleted connections pinned packets bytes'),
    'DIP': ('vip name', 'status reason pool address admin_status',
            'port weight bins connections pinned packets bytes drain_left_s'),
    'SCT': ('vip', '', f'connections {" ".join(STATES)} incomplete_bins relearn_left_s mean_lifetime_s long_lived'),
    'MCT': ('vip signature', 'dip client', 'bin since'),
    'UPDATE': ('vip', '', 'serial bins_moved bins_diverted bins_left pinned rounds held_syns duration_ms'),
    'ERROR': ('key', 'reason', ''),
}
TRUTH_VALUES = ('serving', 'deleted', 'long_lived')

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
            raise Refusal(f'unknown VIP {quote(self.vip)}; `show prism vips` lists them')
        stored = {name: dict(self.db.get_all('STATE_DB', prefix + name) or {}) for name in names}
        return [decode(table, name, row) for name, row in stored.items() if row]

    def page(self, content: Row, *blocks: str, unready_is_stale: bool = True) -> Page:
        why = self.stale
        if not why and unready_is_stale and self.agent['status'] != 'running':
            why = 'the agent is not ready: ' + one_line(self.agent['reason'])
        if why:
            return {'stale': True, 'stale_reason': why, **content}, [f'This state is stale: {why}.', *blocks]
        return {'stale': False, **content}, list(blocks)
