"""The rules between rows."""

from collections import Counter, defaultdict
from typing import Iterable, Iterator

from .fields import DIP, FIELDS, MAX_BINS, MAX_ROWS, MAX_SERVERS, POOL, PORT, VIP
from .rows import GLOBAL_ID, ID, Rows, complete, good
from .text import Refusal
from .values import Row


class RuleCheck:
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
