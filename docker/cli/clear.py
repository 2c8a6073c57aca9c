"""The `sonic-clear prism` commands."""

import json
import os
import time

import click
import utilities_common.cli as clicommon
from utilities_common.db import Db

prism = clicommon.AbbreviationGroup('prism', help="Clear the Prism load balancer's counters")


@click.command(epilog='\b\nExample:\n  sonic-clear prism counters')
@clicommon.pass_db
def counters(db: Db) -> None:
    """Make `show prism counters` count from now, for this user.

    As with SONiC's own counters, a baseline is saved and nothing is reset.
    """
    rows = {'COUNTERS:PRISM_DROPS': dict(db.db.get_all('COUNTERS_DB', 'COUNTERS:PRISM_DROPS') or {})}
    for key in db.db.keys('STATE_DB', 'PRISM_[VD]IP_TABLE|*') or []:
        row = dict(db.db.get_all('STATE_DB', key) or {})
        rows[key] = {name: row.get(name, '0') for name in ('packets', 'bytes')}
    with open(os.path.join(clicommon.UserCache('prism').get_directory(), 'counters.json'), 'w') as file:
        json.dump({'version': 1, 'time': int(time.time()), 'rows': rows}, file)
    click.echo('Cleared counters')


prism.add_command(counters)


def register(cli: click.Group) -> None:
    cli.add_command(prism)
