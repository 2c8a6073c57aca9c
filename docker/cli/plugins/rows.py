"""Names rows, reads them from Redis, and checks each on its own."""

import re
from typing import NamedTuple, Optional

from utilities_common.db import Db

from .fields import DIP, FIELDS, GLOBAL, NAME, NAME_FORM, POOL, PORT, SERVER_NAME, VIP
from .text import Refusal, quote
from .values import Row, clean_address, clean_row


class ID(NamedTuple):
    table: str
    name: str
    pool: str = ''  # of a server

    def key(self, separator: str = '|') -> str:
        return self.pool + separator + self.name if self.pool else self.name

    def appl_key(self) -> str:
        return f'{self.table}_TABLE:{self.key(":")}'

    def describe(self) -> str:
        what = {DIP: 'server', POOL: 'the row of pool', VIP: 'VIP', PORT: 'port'}[self.table]
        return f'{what} {quote(self.name)}' + (f' of pool {quote(self.pool)}' if self.table == DIP else '')

    def check(self) -> None:
        names = {DIP: [('pool', self.pool, NAME), ('server', self.name, SERVER_NAME)],
                 POOL: [('pool', self.name, NAME)], VIP: [('VIP', self.name, NAME)],
                 PORT: [('port', self.name, NAME)], GLOBAL: [('row', self.name, 'global')]}
        for what, name, pattern in names[self.table]:
            if not re.fullmatch(pattern, name):
                raise Refusal(f'{what} name {quote(name)}: use {NAME_FORM}')


GLOBAL_ID = ID(GLOBAL, 'global')
Rows = dict[ID, Row]


def read_rows(db: Db, database: str, suffix: str, separator: str) -> Rows:
    rows = {}
    for key in db.db.keys(database, 'PRISM_*') or []:
        stored, found, rest = key.partition(separator)
        table = stored.removesuffix(suffix)
        if found and stored == table + suffix and table in ((POOL, VIP, DIP) if suffix else FIELDS):
            pool, found, name = rest.partition(separator)
            try:
                row = dict(db.db.get_all(database, key) or {})
            except RuntimeError as error:  # one key that is not a hash must not stop every command
                if 'WRONGTYPE' not in str(error):
                    raise
                row = {'WRONGTYPE': 'not a hash'}
            row.pop('NULL', None)
            rows[ID(table, name, pool) if table == DIP and pool and found else ID(table, rest)] = row
    return rows


def good(id: ID, row: Optional[Row]) -> Optional[Row]:
    """Returns a row in clean spelling, or None if it is missing or bad."""
    try:
        id.check()
        return None if row is None else clean_row(id.table, row)
    except Refusal:
        return None


def complete(id: ID, row: Row) -> Row:
    """Fills in a clean row's defaults, and checks its fields against one another."""
    row = {**{name: field.default for name, field in FIELDS[id.table].items()}, **row, 'name': id.name}
    for name, field in FIELDS[id.table].items():
        if field.required and not row[name]:
            raise Refusal(f'{name} is missing; set it to {field.values}')
    if id.table == DIP and not row['address']:
        try:
            row['address'] = clean_address(id.name)
        except Refusal as cause:
            raise Refusal(f'address is missing, and the name "{id.name}" cannot stand for it: {cause.message}')
    if id.table == VIP and row['mode'] == 'vxlan' and not row['vni']:
        raise Refusal('mode "vxlan" needs a vni; set one')
    if id.table == VIP and row['mode'] == 'nat' and row['return_path'] == 'direct':
        raise Refusal('return_path "direct" cannot work in mode nat, which must rewrite the replies; '
                      'use mode nexthop or vxlan')
    if id.table == GLOBAL and bool(row['tls_cert']) != bool(row['tls_key']):
        raise Refusal('tls_cert and tls_key go together; set both or neither')
    row['pool'] = row.get('pool') or id.pool or id.name
    return row
