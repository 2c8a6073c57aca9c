"""The `config prism` commands.

Releases before 202305 copy just one file to the host for each command, so this
one holds the fields, the rules and the commands together. It writes CONFIG_DB
itself, by the rules of `prism config`; the tests hold the two to the same
fields, rows and refusals.
"""

import ipaddress
import json
import re
import subprocess
import sys
import time
from collections import Counter, defaultdict
from typing import IO, Any, Callable, Iterable, Iterator, NamedTuple, Optional, Sequence

import click
import utilities_common.cli as clicommon
from swsscommon import swsscommon
from utilities_common.db import Db

Row = dict[str, str]

# The tables.

DAY = 24 * 60 * 60
MAX_BINS, MAX_SERVERS, MAX_PREFIXES, MAX_VALUE = 1 << 20, 32768, 64, 4096
HOST = r'([A-Za-z0-9._\-]+|\[[0-9A-Fa-f:.]+\])'
PORT_TEXT = r':([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])'
NAME = r'[A-Za-z0-9][A-Za-z0-9_.\-]{0,63}'
SERVER_NAME = r'[A-Za-z0-9:][A-Za-z0-9_.:\-]{0,63}'
NAME_FORM = "up to 64 letters, digits, '_', '.' and '-', starting with a letter or digit"
ADDRESS_FORM = 'an IPv4 or IPv6 address, such as 10.0.1.2 or 2001:db8::2'
PREFIXES_FORM = 'prefixes joined by commas, such as 10.0.0.0/8,2001:db8::/32'


class Field(NamedTuple):
    kind: str
    help: str
    values: str  # what it takes, in words
    default: str = ''
    required: bool = False
    low: int = 0
    high: int = 0
    unit: str = ''
    none: bool = False
    words: Sequence[str] = ()
    pattern: str = ''


def either(words: Sequence[str]) -> str:
    return ' or '.join(filter(None, [', '.join(words[:-1]), words[-1]]))


def number(low: int, high: int, default: str, help: str, unit: str = '', **more: Any) -> Field:
    of = {'s': ' of seconds', 'ms': ' of milliseconds', '': ''}[unit]
    values = f'a whole number{of} from {low} to {high}' + (', where 0 is none' if more.get('none') else '')
    return Field('number', help, values, default, low=low, high=high, unit=unit, **more)


def choice(words: str, help: str) -> Field:
    return Field('choice', help, either(words.split()), words.split()[0], words=words.split())


def pem_file(help: str) -> Field:
    return Field('text', help, 'an absolute path, such as /etc/prism/ca.pem', pattern=r'/[ -~]{0,254}[!-~]')


GLOBAL, PORT, POOL, VIP, DIP = 'PRISM_GLOBAL', 'PRISM_PORT', 'PRISM_POOL', 'PRISM_VIP', 'PRISM_DIP'
MAX_ROWS = {GLOBAL: 1, PORT: 1024, POOL: 4096, VIP: 2048, DIP: MAX_SERVERS}
FIELDS = {
    GLOBAL: {
        'target': Field('text', 'the P4Runtime server; by default the agent runs the XDP switch itself',
                        'unix:///path or host:port', pattern=r'unix:/[!-~]{1,108}|' + HOST + PORT_TEXT),
        'device_id': number(0, 2**64 - 1, '1', "the target's P4Runtime device id"),
        'poll_interval_ms': number(1, 10_000, '10', 'the longest that the target gathers events before it sends them',
                                   'ms'),
        'update_limit_ms': number(1, 600_000, '500', 'the time allowed for the rounds of a move', 'ms'),
        'syn_ack_timeout_ms': number(10, 600_000, '3000', 'how long a SYN may go unanswered', 'ms'),
        'syn_window_s': number(0, 600, '5', 'the time within which a second SYN counts as a repeat', 's'),
        'close_linger_s': number(0, 3600, '5', 'how long a closed connection is remembered', 's'),
        'max_connections': number(0, 2 * 10**9, '0', 'the most connections to track; 0 leaves it to the agent'),
        'mct_limit': number(0, 2 * 10**9, '0', "the most pins to use; 0 is the size of the target's table"),
        'tunnel_source': Field('address', 'the source address of VXLAN packets, which mode vxlan needs', ADDRESS_FORM),
        'tunnel_mtu': number(1280, 9216, '1500', 'the MTU of the network that carries VXLAN packets'),
        'nat_exempt': Field('prefixes', 'clients that connect straight to NAT servers, whose replies are left alone',
                            PREFIXES_FORM),
        'flush_grace_s': number(0, DAY, '300', "how long APPL_DB's rows stay in force after a flush", 's'),
        'metrics_address': Field('text', 'where to serve Prometheus metrics; by default nowhere',
                                 'host:port, such as 127.0.0.1:9180', pattern=HOST + '?' + PORT_TEXT),
        'tls_ca': pem_file("the PEM file of the authority that signed the target's certificate"),
        'tls_cert': pem_file("the PEM file of the agent's certificate"),
        'tls_key': pem_file("the PEM file of the agent's key"),
    },
    PORT: {
        'id': number(0, 65535, '', "the P4 port number; without a row, the number in the port's name", required=True),
    },
    POOL: {
        'health_check': choice('none tcp http https', 'the kind of probe'),
        'health_port': number(1, 65535, '', "the port to probe; by default each server's own"),
        'health_path': Field('text', 'what an HTTP or HTTPS probe asks for',
                             "a path that starts with '/' and has no spaces, such as /healthz", '/',
                             pattern=r'/[!-~]{0,999}'),
        'health_interval_ms': number(10, 3_600_000, '2000', 'the time between probes of a server', 'ms'),
        'health_timeout_ms': number(10, 600_000, '1000', 'the time that a probe may take', 'ms'),
        'health_rise': number(1, 255, '2', 'the passes in a row that bring a server back'),
        'health_fall': number(1, 255, '3', 'the failures in a row that take a server out'),
        'on_failure': choice('reset drain', "whether a failed server's connections are cut or left to end"),
        'all_failed': choice('open closed',
                             'when every server fails, open ignores the probes and closed turns new connections away'),
        'drain_timeout': number(0, 30 * DAY, '0', 'how long a drain may take before what is left is cut', 's',
                                none=True),
        'slow_start': number(0, DAY, '0', "the time over which a new server's share grows", 's'),
    },
    VIP: {
        'address': Field('address', 'the address that clients connect to', ADDRESS_FORM, required=True),
        'port': number(1, 65535, '', 'the TCP port that clients connect to', required=True),
        'pool': Field('text', "the pool of servers; by default the one with the VIP's name", NAME_FORM, pattern=NAME),
        'protocol': choice('tcp', 'the transport protocol'),
        'mode': choice('nat nexthop vxlan', 'how packets reach the servers'),
        'vni': number(1, 2**24 - 1, '', 'the VXLAN network identifier, which mode vxlan needs'),
        'bins': number(1, 65536, '1000', 'the number of hash bins that the servers share'),
        'bin_selection': choice('auto fewest lifetime random consistent', 'how the bins that change server are chosen'),
        'idle_timeout': number(1, 7 * DAY, '900', 'the longest silence that a connection is sure to survive', 's'),
        'return_path': choice('switch direct', "whether the servers' replies cross this switch"),
        'half_close_timeout': number(1, 7 * DAY, '120', "with direct return, the silence allowed after a client's FIN",
                                     's'),
        'syn_rate_limit': number(0, 10**9, '0', 'the most SYNs a second to let through', none=True),
        'advertise': Field('bool', 'announce the address by BGP while it can be served', 'true or false', 'false',
                           words=['true', 'false']),
    },
    DIP: {
        'address': Field('address', "the server's address; by default its name", ADDRESS_FORM),
        'port': number(1, 65535, '', "the server's TCP port; by default the VIP's"),
        'weight': number(0, 65535, '1', "the server's share of the bins; 0 drains it"),
        'admin_status': choice('up drain down', 'drain lets open connections end; down cuts them'),
    },
}

# Values and rows.

BLANKS = ' \t\n\v\f\r\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff' + ''.join(map(chr, range(0x2000, 0x200c)))
MILLISECONDS = {'ms': 1, 's': 1000, 'm': 60_000, 'min': 60_000, 'h': 3_600_000}
BOOLEANS = {**dict.fromkeys('true yes on 1 enabled'.split(), 'true'),
            **dict.fromkeys('false no off 0 disabled'.split(), 'false')}


class Refusal(click.ClickException):
    """Says why a change is not made."""


def quote(text: str) -> str:
    return json.dumps(text[:80], ensure_ascii=False) + ('...' if len(text) > 80 else '')


def trim(text: str) -> str:
    text = text.strip(BLANKS)
    return text[1:-1].strip(BLANKS) if len(text) > 1 and text[0] + text[-1] in ('""', "''", '“”', '‘’') else text


def fold(name: str) -> str:
    return re.sub('[- ]', '_', trim(name).removesuffix('@').lower())


def split_port(text: str) -> tuple[str, str]:
    match = re.fullmatch(r'(\[.*\]|[^:]*):([^:]+)', text)
    return (match[1], match[2]) if match else (text, '')


def parse_prefix(text: str, form: str) -> tuple[Any, int]:
    host, slash, length = text.partition('/')
    if host.startswith('[') and host.endswith(']'):
        host = host[1:-1]
    if '%' in host:
        raise Refusal("leave out the zone, which starts at '%'")
    if re.fullmatch(r'[0-9]+(\.[0-9]+){3}', host) and re.search(r'(^|\.)0[0-9]', host):
        raise Refusal('a leading zero is ambiguous, since some programs read it as octal; leave it out')
    try:
        address: Any = ipaddress.ip_address(host)
    except ValueError:
        raise Refusal('use ' + form) from None
    if slash and not (re.fullmatch('[0-9]+', length) and int(length) <= address.max_prefixlen):
        raise Refusal('use ' + form)
    bits = int(length) if slash else address.max_prefixlen
    if address.version == 6 and address.ipv4_mapped is not None and bits >= 96:
        return address.ipv4_mapped, bits - 96
    return address, bits


def clean_address(text: str) -> str:
    if split_port(text)[1]:
        raise Refusal('give the address alone; the port has a field of its own')
    address, bits = parse_prefix(text, ADDRESS_FORM)
    if bits != address.max_prefixlen:
        raise Refusal('this is a network; give one address, without the prefix length')
    if address.is_unspecified or address.is_multicast or str(address) == '255.255.255.255':
        raise Refusal('no host can have this address; use a unicast one')
    return str(address)


def clean_prefixes(text: str) -> str:
    items = re.findall(f'[^,{BLANKS}]+', text)
    if len(items) > MAX_PREFIXES:
        raise Refusal(f'a list has at most {MAX_PREFIXES} prefixes; use wider ones')
    prefixes = [parse_prefix(trim(item), PREFIXES_FORM) for item in items]
    return ','.join(dict.fromkeys(str(ipaddress.ip_network(f'{address}/{bits}', False)) for address, bits in prefixes))


def clean_number(field: Field, text: str) -> Optional[str]:
    match = re.fullmatch(r'\+?([0-9]+) *(ms|s|m|min|h)?', '0' if field.none and text == 'none' else text)
    if not match or match[2] and not field.unit:
        return None
    value, rest = divmod(int(match[1]) * MILLISECONDS[match[2] or field.unit or 's'], MILLISECONDS[field.unit or 's'])
    return str(value) if not rest and field.low <= value <= field.high else None


def clean_value(field: Field, value: str) -> str:
    """Returns a value's one spelling, which is empty for text or a list that is not set."""
    if len(value.encode(errors='replace')) > MAX_VALUE:
        raise Refusal(f'a value has at most {MAX_VALUE} bytes')
    text = trim(value)
    cleaners: dict[str, Callable[[], Optional[str]]] = {
        'number': lambda: clean_number(field, text.lower()),
        'choice': lambda: text.lower() if text.lower() in field.words else None,
        'bool': lambda: BOOLEANS.get(text.lower()),
        'address': lambda: clean_address(text),
        'prefixes': lambda: clean_prefixes(text),
        'text': lambda: text if not text or re.fullmatch(field.pattern, text) else None,
    }
    clean = cleaners[field.kind]()
    if clean is None:
        raise Refusal('use ' + field.values)
    return clean


def distance(a: str, b: str) -> int:
    """Counts the insertions, deletions, changes and swaps of neighbours that turn a into b."""
    d = [[i + j for j in range(len(b) + 1)] for i in range(len(a) + 1)]
    for i in range(1, len(a) + 1):
        for j in range(1, len(b) + 1):
            d[i][j] = min(d[i - 1][j] + 1, d[i][j - 1] + 1, d[i - 1][j - 1] + (a[i - 1] != b[j - 1]))
            if i > 1 and j > 1 and a[i - 1] == b[j - 2] and a[i - 2] == b[j - 1]:
                d[i][j] = min(d[i][j], d[i - 2][j - 2] + 1)
    return d[-1][-1]


def field_name(table: str, spelling: str) -> str:
    name, known = fold(spelling)[:80], list(FIELDS[table])
    if name in known:
        return name
    near = min(known, key=lambda other: distance(name, other))
    if distance(name, near) > min(len(name) // 3, 3):
        near = next((other for other in known if len(name) > 2 and name in other), '')
    remedy = f'did you mean "{near}"?' if near else 'use ' + either(known)
    raise Refusal(f'unknown field {quote(spelling)}; {remedy}')


def clean_row(table: str, row: Row) -> Row:
    if 'WRONGTYPE' in row:
        raise Refusal('the key does not hold a hash; delete it, and write the row with HSET')
    clean: Row = {}
    for spelling in sorted(row):
        name = field_name(table, spelling)
        field = FIELDS[table][name]
        try:
            value = clean_value(field, row[spelling])
        except Refusal as cause:
            raise Refusal(f'{name} {quote(row[spelling])}: {cause.message}') from None
        if value and clean.setdefault(name + '@' * (field.kind == 'prefixes'), value) != value:
            first = clean.get(name) or clean[name + '@']
            raise Refusal(f'{name} is spelt in two ways, with the values {quote(first)} and {quote(value)}; remove one')
    return clean


def parse_endpoint(text: str) -> Row:
    address, port = split_port(trim(text))
    return clean_row(DIP, {'address': address, 'port': port} if port else {'address': address})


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


# The rules between rows.

class Ledger:
    """Takes in a whole configuration, and lists the rules that it breaks. The rows in last go in last."""

    def __init__(self, config: Rows, appl: Rows, last: Iterable[ID]) -> None:
        self.rows: Rows = {}
        self.faults: list[tuple[ID, str]] = []
        self.members: dict[tuple[str, str], list[Row]] = defaultdict(list)  # by table and pool
        self.claims: dict[tuple[str, ...], tuple[str, str]] = {}  # to a VIP, and perhaps one of its servers
        self.count: Counter[str] = Counter()
        self.tunnel_source = (good(GLOBAL_ID, config.get(GLOBAL_ID)) or {}).get('tunnel_source', '')
        order, last = list(FIELDS), set(last)
        for id in sorted({*config, *appl}, key=lambda id: (id in last, order.index(id.table), id.pool, id.name)):
            own, override = good(id, config.get(id)), good(id, appl.get(id))
            if own is None and override is None:
                continue
            try:
                self.rows[id] = complete(id, {**(own or {}), **(override or {})})
                self.faults += [(id, fault) for fault in self.add(id.table, self.rows[id])]
            except Refusal as refusal:
                self.faults.append((id, refusal.message))

    def add(self, table: str, row: Row) -> Iterator[str]:
        self.count[table] += 1
        if self.count[table] > MAX_ROWS[table]:
            yield f'{table} holds at most {MAX_ROWS[table]} rows; delete one first'
        self.members[table, row['pool']].append(row)
        if table == PORT:
            owner = self.claims.setdefault((PORT, row['id']), (row['name'], ''))[0]
            if owner != row['name']:
                yield f'id {row["id"]} belongs to port {owner}; give each port its own'
        elif table == VIP:
            left = MAX_BINS - self.count['bins']
            self.count['bins'] += int(row['bins'])
            if int(row['bins']) > left:
                yield (f'bins {row["bins"]}: all VIPs together have at most {MAX_BINS} bins, and {left} are left; '
                       'give some VIPs fewer')
            if row['mode'] == 'vxlan' and not self.tunnel_source:
                yield f'VIP {row["name"]} has mode "vxlan", which needs tunnel_source; set that in PRISM_GLOBAL|global'
            yield from self.claim((), row, row['port'], row['pool'], (row['name'], ''))
            for dip in self.members[DIP, row['pool']]:
                yield from self.pair(row, dip)
        elif table == DIP:
            yield from self.claim((POOL, row['pool']), row, row['port'], row['pool'], (row['pool'], row['name']))
            for vip in self.members[VIP, row['pool']]:
                yield from self.pair(vip, row)

    def pair(self, vip: Row, dip: Row) -> Iterator[str]:
        self.count['pairs'] += 1
        mode, ipv6 = vip['mode'], ':' in dip['address']
        if self.count['pairs'] > MAX_SERVERS:
            yield (f'all VIPs together have at most {MAX_SERVERS} servers, and a shared pool counts for each of its '
                   'VIPs; delete some first')
        elif mode == 'nat' and ipv6 != (':' in vip['address']):
            yield (f'server {dip["name"]} has address {dip["address"]} and VIP {vip["name"]} has {vip["address"]}, '
                   'but mode nat cannot join IPv4 to IPv6; use one family')
        elif mode == 'vxlan' and self.tunnel_source and ipv6 != (':' in self.tunnel_source):
            yield (f'server {dip["name"]} of VIP {vip["name"]} has address {dip["address"]} and tunnel_source is '
                   f'{self.tunnel_source}, but a tunnel cannot join IPv4 to IPv6; use one family')
        elif mode != 'nat' and dip['port'] not in ('', vip['port']):
            yield (f'server {dip["name"]} has port {dip["port"]} and VIP {vip["name"]} has {vip["port"]}, but mode '
                   f"{mode} cannot rewrite ports; leave the server's port out, or use mode nat")
        else:
            scope = () if mode == 'nat' else (VIP, vip['name'])
            yield from self.claim(scope, dip, dip['port'] or vip['port'], dip['pool'], (vip['name'], dip['name']))

    def claim(self, scope: tuple[str, ...], row: Row, port: str, pool: str, holder: tuple[str, str]) -> Iterator[str]:
        address = row['address']
        first, second = self.claims.setdefault((*scope, address, port), holder), holder
        if first == second:
            return
        if first[1] and not second[1]:
            first, second = second, first
        what = 'address and port ' + (f'[{address}]:{port}' if ':' in address else f'{address}:{port}')
        if not second[1]:
            yield f'{what} belong to VIP {first[0]}; choose another address or port'
        elif not first[1]:
            yield (f'{what} belong to both VIP {first[0]} and server {second[1]} of VIP {second[0]}; '
                   'in mode nat a server needs its own')
        elif first[0] == second[0]:
            yield (f'servers {min(first, second)[1]} and {max(first, second)[1]} of pool {pool} have the same address, '
                   f'{address}, and port; keep one, and raise its weight')
        else:
            yield (f'{what} would serve both VIP {min(first, second)[0]} and VIP {max(first, second)[0]}, and mode nat '
                   'could not tell whose a reply is; give the server another port or address for one of them, or use '
                   'mode nexthop or vxlan')


# Changing CONFIG_DB.

FORCE_TABLE, FORCE_SECONDS = 'PRISM_FORCE_TABLE', 60
SHAPE = ('address', 'port', 'mode', 'bins')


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
        before, after = Ledger(self.before, self.appl, self.named), Ledger(rows, self.appl, self.named)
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
        # The force rows come first, for the agent to see them with the change. Without --force, an earlier
        # command's are withdrawn. Of SONiC's connectors, only Table can give a row a lifetime.
        forced = swsscommon.Table(self.db.db.get_redis_client('STATE_DB'), FORCE_TABLE)
        for id in self.named:
            key = f'{id.table.removeprefix("PRISM_").lower()}|{id.key()}'
            if id.table in (VIP, DIP) and self.force:
                forced.set(key, swsscommon.FieldValuePairs([('time', f'{time.time():.6f}')]), '', '', FORCE_SECONDS)
            elif id.table in (VIP, DIP):
                self.db.db.delete('STATE_DB', f'{FORCE_TABLE}|{key}')
        for id, row in self.named.items():
            if row != self.before.get(id):
                self.db.cfgdb.set_entry(id.table, id.key(), row)


# The commands.

CONTAINER = 'prism'


def run_prism(args: Sequence[str], stdin: Optional[IO[bytes]] = None, needs_agent: bool = True) -> None:
    """Runs the prism binary and exits with its code. With the container stopped, a throwaway one may stand in."""
    found = subprocess.run(['docker', 'inspect', '--type', 'container', '--format', '{{.State.Running}} {{.Image}}',
                            CONTAINER], capture_output=True, text=True)
    running, _, image = found.stdout.strip().partition(' ')
    terminal = ['--tty'] if not stdin and all(f.isatty() for f in (sys.stdin, sys.stdout, sys.stderr)) else []
    options = ['--interactive', *terminal] if stdin or terminal else []
    if running == 'true':
        command = ['docker', 'exec', *options, CONTAINER, 'prism']
    elif image and not needs_agent:
        command = ['docker', 'run', '--rm', *options, '--network', 'none', '--volumes-from', CONTAINER,
                   '--entrypoint', 'prism', image]
    else:
        cause = f' ({found.stderr.strip()})' if found.returncode else ''
        raise Refusal(f'the {CONTAINER} container is not running{cause}; '
                      'start it with: config feature state prism enabled')
    sys.exit(subprocess.call([*command, *args], stdin=stdin))


class Words(click.Choice):
    """Offers words in help and completion, and leaves the judging to clean_value."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value


def argument(name: str, table: str = '', **more: Any) -> click.Argument:
    """Returns an argument that completes to the names of a table's rows."""
    def names(ctx: click.Context, incomplete: str) -> list[str]:
        rows = read_rows(Db(), 'CONFIG_DB', '', '|')
        if table == POOL:
            found = {id.pool or row.get('pool', id.name) for id, row in rows.items() if id.table in (VIP, POOL, DIP)}
        else:
            found = {id.name for id in rows if id.table == table and id.pool in ('', ctx.params.get('pool'))}
        return sorted(name for name in found if name.startswith(incomplete) and re.fullmatch(SERVER_NAME, name))

    if table and hasattr(click.Parameter, 'shell_complete'):
        more['shell_complete'] = lambda ctx, param, incomplete: names(ctx, incomplete)
    elif table:  # Click 7
        more['autocompletion'] = lambda ctx, args, incomplete: names(ctx, incomplete)
    return click.Argument([name], **{'required': True, **more})


def field_options(table: str, unset: bool = False) -> list[click.Parameter]:
    options: list[click.Parameter] = []
    for name, field in FIELDS[table].items():
        hint = field.unit.upper() or {'number': 'N', 'address': 'ADDRESS', 'prefixes': 'LIST'}.get(field.kind)
        options.append(click.Option(['--' + name.replace('_', '-'), 'field_' + name], metavar=hint,
                                    type=Words(field.words) if field.words else str,
                                    help=field.help + (f' (default {field.default})' if field.default else '')))
    if unset:
        options.append(click.Option(['--unset'], multiple=True, metavar='FIELD', type=Words(list(FIELDS[table])),
                                    help='put a field back to its default; may be repeated'))
    return options


def flag(name: str, help: str) -> click.Option:
    return click.Option(['--' + name], is_flag=True, help=help)


TIMEOUT = click.Option(['--timeout'], metavar='TIME',
                       help='wait this long at most, such as 90 or 10m, then exit with code 3 (default 30m)')
WAIT = [flag('wait', 'return once the agent has carried the change out'), TIMEOUT]
FORCE_DRAIN = flag('force', 'cut the open connections instead of letting them end')
FORCE_SHAPE = flag('force', "accept a new address, port, mode or bins although that cuts the VIP's connections")
SERVERS = [argument('pool', POOL), argument('servers', DIP, nargs=-1, metavar='SERVER...')]


def command(group: click.Group, name: str, example: str, *params: click.Parameter) -> Callable[[Any], None]:
    def attach(callback: Any) -> None:
        group.add_command(click.Command(name, callback=callback, params=list(params), help=callback.__doc__,
                                        epilog=f'\b\nExample:\n  config prism {example}'))
    return attach


def edit_command(group: click.Group, name: str, example: str, *params: click.Parameter) -> Callable[[Any], None]:
    """Makes a command of a function that takes an Edit and the command's own arguments."""
    def attach(change: Any) -> None:
        @clicommon.pass_db
        def run(db: Db, unset: Sequence[str] = (), force: bool = False, wait: bool = False,
                timeout: Optional[str] = None, **given: Any) -> None:
            if timeout is not None and not wait:
                raise click.UsageError('--timeout needs --wait')
            if timeout is not None and not re.fullmatch(r'\d+(\.\d+)?|(\d+(\.\d+)?(ms|s|m|h))+', trim(timeout)):
                raise click.UsageError(f'--timeout {quote(timeout)}: use a number of seconds, or a time such as 10m')
            fields = {name[6:]: given.pop(name) for name in list(given) if name.startswith('field_')}
            edit = Edit(db, {name: value for name, value in fields.items() if value is not None}, unset, force)
            change(edit, **given)
            edit.commit()
            if wait:
                pool = next(iter(edit.named)).pool
                names = [*filter(None, [pool]), *(id.name for id in edit.named)]
                run_prism(['config', str(group.name), 'wait', *flags(timeout=timeout), '--', *names])
        run.__doc__ = change.__doc__
        command(group, name, example, *params)(run)
    return attach


def flags(**given: Any) -> list[str]:
    return ['--' + name.replace('_', '-') + ('' if value is True else '=' + value)
            for name, value in given.items() if value]


def subgroup(name: str, help: str) -> click.Group:
    prism.add_command(clicommon.AbbreviationGroup(name, help=help))
    return prism.commands[name]


prism = clicommon.AbbreviationGroup('prism', help='Configure the Prism load balancer')
vips = subgroup('vip', 'Add, change and delete services')
dips = subgroup('dip', 'Add, change, drain and delete servers')
pools = subgroup('pool', "Set what a pool's servers have in common")
settings = subgroup('global', "Set the agent's settings")
ports = subgroup('port', 'Set P4 port numbers')


@edit_command(vips, 'add', 'vip add web 10.200.0.1:80', argument('name'), argument('endpoint', metavar='ADDRESS:PORT'),
              *field_options(VIP), FORCE_SHAPE, *WAIT)
def vip_add(edit: Edit, name: str, endpoint: str) -> None:
    """Add a service"""
    edit.endpoint(endpoint)
    if 'port' not in edit.fields:
        raise Refusal(f'{quote(endpoint)} has no port; write 10.200.0.1:80, or for IPv6 [2001:db8::1]:80')
    edit.add(ID(VIP, trim(name)))


@edit_command(vips, 'set', 'vip set web --idle-timeout 3600', argument('name', VIP),
              argument('endpoint', metavar='[ADDRESS:PORT]', required=False),
              *field_options(VIP, unset=True), FORCE_SHAPE, *WAIT)
def vip_set(edit: Edit, name: str, endpoint: Optional[str]) -> None:
    """Change a service"""
    if endpoint is not None:
        edit.endpoint(endpoint)
    edit.set(ID(VIP, trim(name)))


@edit_command(vips, 'del', 'vip del web', argument('name', VIP), flag('force', "cut the VIP's connections"), *WAIT)
def vip_del(edit: Edit, name: str) -> None:
    """Delete a service; its open connections go on, and its pool stays"""
    edit.delete(ID(VIP, trim(name)))


@command(vips, 'wait', 'vip wait web --timeout 30', argument('name', VIP), TIMEOUT)
def vip_wait(name: str, **given: Any) -> None:
    """Wait until a service is as configured, or is gone"""
    run_prism(['config', 'vip', 'wait', *flags(**given), '--', name])


@edit_command(dips, 'add', 'dip add web 10.0.1.3:8080 --name s2 --weight 2', argument('pool', POOL),
              argument('endpoint', metavar='ADDRESS[:PORT]'),
              click.Option(['--name'], help="the server's name; by default its address"), *field_options(DIP), *WAIT)
def dip_add(edit: Edit, pool: str, endpoint: str, name: Optional[str]) -> None:
    """Add a server to a pool"""
    edit.endpoint(endpoint)
    edit.add(ID(DIP, edit.fields['address'] if name is None else trim(name), trim(pool)))


@edit_command(dips, 'set', 'dip set web s2 --weight 3', *SERVERS, *field_options(DIP, unset=True),
              flag('force', 'cut the connections that the change would otherwise drain'), *WAIT)
def dip_set(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Change servers, given by name or address"""
    set_servers(edit, pool, servers)


@edit_command(dips, 'drain', 'dip drain web s2 --wait --timeout 10m', *SERVERS, FORCE_DRAIN, *WAIT)
def dip_drain(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Give servers no new connections, and let their open ones end"""
    set_servers(edit, pool, servers, admin_status='drain')


@edit_command(dips, 'enable', 'dip enable web s2', *SERVERS, *WAIT)
def dip_enable(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Put drained servers back in service"""
    set_servers(edit, pool, servers, admin_status='up')


def set_servers(edit: Edit, pool: str, servers: Sequence[str], **fields: str) -> None:
    edit.fields.update(fields)
    for name in servers:
        edit.set(edit.server(pool, name))


@edit_command(dips, 'del', 'dip del web s2', *SERVERS, FORCE_DRAIN, *WAIT)
def dip_del(edit: Edit, pool: str, servers: Sequence[str]) -> None:
    """Delete servers; their open connections go on"""
    for name in servers:
        edit.delete(edit.server(pool, name))


@command(dips, 'wait', 'dip wait web s2 --timeout 10m', *SERVERS, TIMEOUT)
def dip_wait(pool: str, servers: Sequence[str], **given: Any) -> None:
    """Wait until servers are as configured: active, drained or gone"""
    run_prism(['config', 'dip', 'wait', *flags(**given), '--', pool, *servers])


@edit_command(pools, 'set', 'pool set web --health-check http --health-path /healthz', argument('pool', POOL),
              *field_options(POOL, unset=True))
def pool_set(edit: Edit, pool: str) -> None:
    """Set a pool's health check, drain deadline and slow start"""
    edit.set(ID(POOL, trim(pool)))


@edit_command(pools, 'del', 'pool del web', argument('pool', POOL))
def pool_del(edit: Edit, pool: str) -> None:
    """Put a pool's settings back to their defaults; its servers stay"""
    edit.delete(ID(POOL, trim(pool)))


@command(pools, 'scale-in', 'pool scale-in web 3 --wait', argument('pool', POOL), argument('count'), FORCE_DRAIN, *WAIT)
def pool_scale_in(pool: str, count: str, **given: Any) -> None:
    """Drain the servers that are cheapest to drain, and print their names"""
    run_prism(['config', 'pool', 'scale-in', *flags(**given), '--', pool, count])


@edit_command(settings, 'set', 'global set --tunnel-source 10.1.0.1', *field_options(GLOBAL, unset=True))
def global_set(edit: Edit) -> None:
    """Set the agent's settings"""
    edit.set(GLOBAL_ID)


@edit_command(ports, 'set', 'port set Ethernet4 --id 2', argument('port', PORT), *field_options(PORT))
def port_set(edit: Edit, port: str) -> None:
    """Give a port a P4 number other than the one in its name"""
    edit.set(ID(PORT, trim(port)))


@edit_command(ports, 'del', 'port del Ethernet4', argument('port', PORT))
def port_del(edit: Edit, port: str) -> None:
    """Give a port the number in its name again"""
    edit.delete(ID(PORT, trim(port)))


@command(prism, 'apply', 'apply prism.yaml --dry-run', argument('file', type=click.File('rb')),
         flag('dry-run', 'write nothing; say what would change, how many bins would move, and whether the pins fit'),
         flag('force', 'cut the connections of the VIPs and servers that the file deletes, drains or reshapes'),
         flag('json', 'print JSON instead of a table'), *WAIT)
def apply(file: IO[bytes], **given: Any) -> None:
    """Make CONFIG_DB match a YAML file or a config_db.json"""
    run_prism(['apply', *flags(stdin_name=file.name, **given), '-'], stdin=file, needs_agent=False)


@command(prism, 'export', 'export > prism.yaml', flag('json', 'print a config_db.json instead of YAML'))
def export(**given: Any) -> None:
    """Print Prism's part of CONFIG_DB, as a file for apply"""
    run_prism(['export', *flags(**given)], needs_agent=False)


def register(cli: click.Group) -> None:
    cli.add_command(prism)
