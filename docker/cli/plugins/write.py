"""Writes a change to Redis."""

import time
from typing import Iterable, Iterator, Optional

from swsscommon import swsscommon
from utilities_common.db import Db

from .fields import DIP, VIP
from .rows import ID, Rows
from .text import Refusal
from .values import Row

FORCE_TABLE, FORCE_SECONDS = 'PRISM_FORCE_TABLE', 60
INTEGER_REPLY = 3  # hiredis's REDIS_REPLY_INTEGER, which the binding does not export


def write_force(db: Db, ids: Iterable[ID], force: bool) -> None:
    """Lets the agent cut the connections of these rows, or withdraws an earlier command's leave to."""
    # Of SONiC's connectors, only Table can give a row a lifetime.
    table = swsscommon.Table(db.db.get_redis_client('STATE_DB'), FORCE_TABLE)
    for id in ids:
        key = f'{id.table.removeprefix("PRISM_").lower()}|{id.key()}'
        if id.table in (VIP, DIP) and force:
            table.set(key, swsscommon.FieldValuePairs([('time', f'{time.time():.6f}')]), '', '', FORCE_SECONDS)
        elif id.table in (VIP, DIP):
            db.db.delete('STATE_DB', f'{FORCE_TABLE}|{key}')


def row_commands(key: str, before: Row, after: Optional[Row]) -> Iterator[list[str]]:
    """A row that stays is never deleted first, which other watchers would take for its removal."""
    if after is None:
        yield ['DEL', key]
        return
    stored = after or {'NULL': 'NULL'}
    yield ['HSET', key, *(word for field in stored.items() for word in field)]
    if gone := [name for name in (*before, 'NULL') if name not in stored]:
        yield ['HDEL', key, *gone]


def write_rows(db: Db, before: Rows, after: dict[ID, Optional[Row]]) -> None:
    """Writes the rows that differ in one transaction. With set_entry, the agent could act on half of a change."""
    changed = {id: row for id, row in after.items() if row != before.get(id)}
    if not changed:
        return
    transaction = swsscommon.RedisTransactioner(db.cfgdb.get_redis_client('CONFIG_DB'))
    transaction.multi()
    for id, row in changed.items():
        for words in row_commands(f'{id.table}|{id.key()}', before.get(id, {}), row):
            command = swsscommon.RedisCommand()
            command.format(words)
            transaction.enqueue(command, INTEGER_REPLY)
    execute = getattr(transaction, '_exec', None) or transaction.exec  # SWIG renames what it takes for a keyword
    if not execute():
        raise Refusal('Redis did not carry out the change, so nothing was written; try again')
