"""The `config prism` commands.

They write CONFIG_DB themselves, so that they work while the container is stopped. The tests
hold them to the fields, rows and refusals of `prism config`.
"""

from typing import IO, Any, Optional, Sequence

import click
import utilities_common.cli as clicommon

from .commands import JSON, command, flag
from .container import flags, run_prism
from .edit import Edit
from .edit_command import TIMEOUT, WAIT, argument, edit_command, field_options
from .fields import DIP, GLOBAL, POOL, PORT, VIP
from .rows import GLOBAL_ID, ID
from .text import Refusal, quote, trim

FORCE_DRAIN = flag('force', 'cut the open connections instead of letting them end')
FORCE_SHAPE = flag('force', "accept a new address, port, mode or bins although that cuts the VIP's connections")
SERVERS = [argument('pool', POOL), argument('servers', DIP, nargs=-1, metavar='SERVER...')]


def subgroup(name: str, help: str) -> click.Group:
    prism.add_command(clicommon.AbbreviationGroup(name, help=help))
    return prism.commands[name]


prism = clicommon.AbbreviationGroup('prism', help='Configure the Prism load balancer')
vips = subgroup('vip', 'Add, change and delete services')
dips = subgroup('dip', 'Add, change, drain and delete servers')
pools = subgroup('pool', "Set what a pool's servers have in common")
settings = subgroup('global', "Set the agent's settings")
ports = subgroup('port', 'Set P4 port numbers')


@edit_command(vips, 'add', 'config prism vip add web 10.200.0.1:80', argument('name'),
              argument('endpoint', metavar='ADDRESS:PORT'), *field_options(VIP, without='address'), FORCE_SHAPE, *WAIT,
              asks_agent=True)
def vip_add(edit: Edit, name: str, endpoint: str) -> None:
    """Add a service"""
    edit.endpoint(endpoint)
    if 'port' not in edit.fields:
        raise Refusal(f'{quote(endpoint)} has no port; write 10.200.0.1:80, or for IPv6 [2001:db8::1]:80')
    edit.add(ID(VIP, trim(name)))


@edit_command(vips, 'set', 'config prism vip set web --idle-timeout 3600', argument('name', VIP),
              argument('endpoint', metavar='[ADDRESS:PORT]', required=False),
              *field_options(VIP, unset=True), FORCE_SHAPE, *WAIT)
def vip_set(edit: Edit, name: str, endpoint: Optional[str]) -> None:
    """Change a service"""
    if endpoint is not None:
        edit.endpoint(endpoint)
    edit.set(ID(VIP, trim(name)))


@edit_command(vips, 'del', 'config prism vip del web',
              argument('name', VIP), flag('force', "cut the VIP's connections"), *WAIT)
def vip_del(edit: Edit, name: str) -> None:
    """Delete a service; its open connections go on, and its pool stays"""
    edit.delete(ID(VIP, trim(name)))


@command(vips, 'wait', 'config prism vip wait web --timeout 30', argument('name', VIP), TIMEOUT)
def vip_wait(name: str, **given: Any) -> None:
    """Wait until a service is as configured, or is gone"""
    run_prism(['config', 'vip', 'wait', *flags(**given), '--', name])


@edit_command(dips, 'add', 'config prism dip add web 10.0.1.3:8080 --name s2 --weight 2', argument('pool', POOL),
              argument('endpoint', metavar='ADDRESS[:PORT]'),
              click.Option(['--name'], help="the server's name; by default its address"),
              *field_options(DIP, without='address'), *WAIT)
def dip_add(edit: Edit, pool: str, endpoint: str, name: Optional[str]) -> None:
    """Add a server to a pool"""
    edit.endpoint(endpoint)
    edit.add(ID(DIP, edit.fields['address'] if name is None else trim(name), trim(pool)))


@edit_command(dips, 'set', 'config prism dip set web s2 --weight 3', *SERVERS, *field_options(DIP, unset=True),
              flag('force', 'cut the connections that the change would otherwise drain'), *WAIT)
def dip_set(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Change servers, given by name or address"""
    set_servers(edit, pool, servers)


@edit_command(dips, 'drain', 'config prism dip drain web s2 --wait --timeout 10m', *SERVERS, FORCE_DRAIN, *WAIT)
def dip_drain(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Give servers no new connections, and let their open ones end"""
    set_servers(edit, pool, servers, admin_status='drain')


@edit_command(dips, 'enable', 'config prism dip enable web s2', *SERVERS, *WAIT)
def dip_enable(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Put drained servers back in service"""
    set_servers(edit, pool, servers, admin_status='up')


def set_servers(edit: Edit, pool: str, servers: Sequence[str], **fields: str) -> None:
    edit.fields.update(fields)
    for name in servers:
        edit.set(edit.server(pool, name))


@edit_command(dips, 'del', 'config prism dip del web s2', *SERVERS, FORCE_DRAIN, *WAIT)
def dip_del(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Delete servers; their open connections go on"""
    for name in servers:
        edit.delete(edit.server(pool, name))


@command(dips, 'wait', 'config prism dip wait web s2 --timeout 10m', *SERVERS, TIMEOUT)
def dip_wait(pool: str, servers: Sequence[str], **given: Any) -> None:
    """Wait until servers are as configured: active, drained or gone"""
    run_prism(['config', 'dip', 'wait', *flags(**given), '--', pool, *servers])


@edit_command(pools, 'set', 'config prism pool set web --health-check http --health-path /healthz',
              argument('pool', POOL),
              *field_options(POOL, unset=True))
def pool_set(edit: Edit, pool: str) -> None:
    """Set a pool's health check, drain deadline and slow start"""
    edit.set(ID(POOL, trim(pool)))


@edit_command(pools, 'del', 'config prism pool del web', argument('pool', POOL))
def pool_del(edit: Edit, pool: str) -> None:
    """Put a pool's settings back to their defaults; its servers stay"""
    edit.delete(ID(POOL, trim(pool)))


@command(pools, 'scale-in', 'config prism pool scale-in web 3 --wait',
         argument('pool', POOL), argument('count'), FORCE_DRAIN, *WAIT)
def pool_scale_in(pool: str, count: str, **given: Any) -> None:
    """Drain the servers that are cheapest to drain, and print their names"""
    run_prism(['config', 'pool', 'scale-in', *flags(**given), '--', pool, count])


@edit_command(settings, 'set', 'config prism global set --tunnel-source 10.1.0.1', *field_options(GLOBAL, unset=True))
def global_set(edit: Edit) -> None:
    """Set the agent's settings"""
    edit.set(GLOBAL_ID)


@edit_command(ports, 'set', 'config prism port set Ethernet4 --id 2', argument('port', PORT), *field_options(PORT))
def port_set(edit: Edit, port: str) -> None:
    """Give a port a P4 number other than the one in its name"""
    edit.set(ID(PORT, trim(port)))


@edit_command(ports, 'del', 'config prism port del Ethernet4', argument('port', PORT))
def port_del(edit: Edit, port: str) -> None:
    """Give a port the number in its name again"""
    edit.delete(ID(PORT, trim(port)))


@command(prism, 'apply', 'config prism apply prism.yaml --dry-run', argument('file', type=click.File('rb')),
         flag('dry-run', 'write nothing; say what would change, how many bins would move, and whether the pins fit'),
         flag('force', 'cut the connections of the VIPs and servers that the file deletes, drains or reshapes'),
         JSON, *WAIT)
def apply(file: IO[bytes], **given: Any) -> None:
    """Make CONFIG_DB match a YAML file or a config_db.json"""
    run_prism(['apply', *flags(stdin_name=file.name, **given), '-'], stdin=file, needs_agent=False)


@command(prism, 'export', 'config prism export > prism.yaml', flag('json', 'print a config_db.json instead of YAML'))
def export(**given: Any) -> None:
    """Print Prism's part of CONFIG_DB, as a file for apply"""
    run_prism(['export', *flags(**given)], needs_agent=False)


def register(cli: click.Group) -> None:
    cli.add_command(prism)
