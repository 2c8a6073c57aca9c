"""Gathers a change of CONFIG_DB, and checks it whole."""

from typing import Optional, Sequence

import click
from utilities_common.db import Db

from .fields import DIP, GLOBAL, POOL, VIP
from .rows import ID, good, read_rows
from .rules import RuleCheck
from .text import Refusal, fold, trim
from .values import Row, clean_row, field_name, parse_endpoint
from .write import write_force, write_rows

SHAPE = ('address', 'port', 'mode', 'bins')


class Edit:
    """A change under way. Nothing is written before commit."""

    def __init__(self, db: Db, fields: Row, unset: Sequence[str], force: bool) -> None:
        self.db, self.fields, self.unset, self.force = db, fields, unset, force
        self.before = read_rows(db, 'CONFIG_DB', '', '|')
        self.appl = read_rows(db, 'APPL_DB', '_TABLE', ':')
        self.named: dict[ID, Optional[Row]] = {}  # the rows as they are to be

    def endpoint(self, text: str) -> None:
        for name, value in parse_endpoint(text).items():
            if name in self.fields:
                raise click.UsageError(f'the {name} is given twice; leave out --{name}')
            self.fields[name] = value

    def add(self, id: ID) -> None:
        id.check()
        self.named[id] = clean_row(id.table, self.fields)
        if id in self.before and good(id, self.before[id]) != self.named[id]:
            other = ', or give the new one another --name' if id.table == DIP else ''
            raise Refusal(f'{id.describe()} exists, with other settings; change it with set{other}')

    def set(self, id: ID) -> None:
        if not (self.fields or self.unset or self.force):
            raise click.UsageError("nothing to set; give at least one field's flag")
        id.check()
        if id.table in (VIP, DIP) and id not in self.before:
            raise self.no_such(id)
        row = self.before.get(id, {})
        dropped = [*self.fields]
        for name in self.unset:  # a misspelt field can be taken away too, if the row has it
            dropped.append(fold(name) if fold(name) in map(fold, row) else field_name(id.table, name))
        row = clean_row(id.table, {**{name: row[name] for name in row if fold(name) not in dropped}, **self.fields})
        self.named[id] = None if not row and id.table in (POOL, GLOBAL) else row

    def delete(self, id: ID) -> None:
        if id not in self.before and not self.draining(id):
            raise self.no_such(id)
        self.named[id] = None

    def draining(self, id: ID) -> bool:
        if id.table == VIP:
            return self.state('PRISM_VIP_TABLE|' + id.name).get('deleted') == 'true'
        keys = self.db.db.keys('STATE_DB', 'PRISM_DIP_TABLE|*') or [] if id.table == DIP else []
        rows = [self.state(key) for key in keys if key.endswith('|' + id.name)]
        return any(row.get('pool') == id.pool and row.get('admin_status') == 'deleted' for row in rows)

    def state(self, key: str) -> Row:
        return dict(self.db.db.get_all('STATE_DB', key) or {})

    def no_such(self, id: ID) -> Refusal:
        if id in self.appl:
            return Refusal(id.describe() + ' is only in APPL_DB; change it through the controller that wrote it')
        return Refusal(id.describe() + ' is not configured')

    def server(self, pool: str, name: str) -> ID:
        """Returns the row that a user means by a name, or by an address with or without its port."""
        id = ID(DIP, trim(name), trim(pool))
        try:
            wanted = parse_endpoint(id.name)
        except Refusal:
            return id
        found = []
        for other, row in self.before.items():
            if other.table == DIP and other.pool == id.pool and id not in self.before:
                if wanted.items() <= (good(other, {'address': other.name, **row}) or {}).items():
                    found.append(other.name)
        if len(found) > 1:
            raise Refusal(f'pool {id.pool} has several servers at {wanted["address"]} ({", ".join(sorted(found))}); '
                          'give one by name')
        return id._replace(name=found[0]) if found else id

    def check(self) -> list[str]:
        """Refuses what the agent would refuse, and returns what the user should know."""
        rows = {id: row for id, row in self.before.items() if id not in self.named}
        rows.update((id, row) for id, row in self.named.items() if row is not None)
        before, after = RuleCheck(self.before, self.appl, self.named), RuleCheck(rows, self.appl, self.named)
        known, notes = set(before.faults), []
        for id, fault in after.faults:
            if id in self.named and id not in rows:
                continue  # what a controller has left of a deleted row does not count
            if (id, fault) not in known:
                raise Refusal(fault)
            if id in self.named:
                notes.append('as before, ' + fault)
        used = {row['pool'] for id, row in after.rows.items() if id.table == VIP}
        for id, row in sorted(self.named.items()):
            if id.table == VIP and id in after.rows and not self.force:
                self.check_shape(id.name, before.rows.get(id, {}), after.rows[id])
            if id in self.appl:
                old, override = good(id, self.before.get(id)) or {}, good(id, self.appl[id]) or {}
                hidden = [name for name in override if (row or {}).get(name) not in (old.get(name), override[name])]
                if row is None:
                    notes.append(f'a controller still has {id.appl_key()} in APPL_DB')
                elif hidden:
                    notes.append(f'{id.appl_key()} in APPL_DB overrides {", ".join(sorted(hidden))}')
            if id.table in (POOL, DIP) and row is not None and (id.pool or id.name) not in used:
                used.add(id.pool or id.name)
                notes.append(f'no VIP uses pool {id.pool or id.name} yet')
        return notes

    def check_shape(self, name: str, before: Row, after: Row) -> None:
        running = self.state('PRISM_VIP_TABLE|' + name)
        connections = running.get('connections', '0')
        if connections != '0' and all(any(after[f] != other.get(f) for f in SHAPE) for other in (before, running)):
            raise Refusal(f'a change of address, port, mode or bins would cut the connections of VIP {name}, '
                          f'which has {connections}; wait until it has none, or add --force')

    def commit(self) -> None:
        for note in self.check():
            click.echo('Note: ' + note, err=True)
        write_force(self.db, self.named, self.force)  # first, for the agent to see it with the change
        write_rows(self.db, self.before, self.named)
