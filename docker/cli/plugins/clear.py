"""The `sonic-clear prism` commands."""

import click
import utilities_common.cli as clicommon
from utilities_common.db import Db

from .baseline import DROPS_KEY, write_baseline
from .commands import command

prism = clicommon.AbbreviationGroup('prism', help="Clear the Prism load balancer's counters")


@command(prism, 'counters', 'sonic-clear prism counters')
@clicommon.pass_db
def counters(db: Db) -> None:
    """Make `show prism counters` count from now, for this user.

    As with SONiC's own counters, a baseline is saved and nothing is reset.
    """
    rows = {DROPS_KEY: dict(db.db.get_all('COUNTERS_DB', DROPS_KEY) or {})}
    for key in db.db.keys('STATE_DB', 'PRISM_[VD]IP_TABLE|*') or []:
        row = dict(db.db.get_all('STATE_DB', key) or {})
        rows[key] = {name: row.get(name, '0') for name in ('packets', 'bytes')}
    write_baseline(rows)
    click.echo('Cleared counters')


def register(cli: click.Group) -> None:
    cli.add_command(prism)
