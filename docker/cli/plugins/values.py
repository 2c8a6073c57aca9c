"""Gives each field and value of a row its one spelling, or refuses it."""

import ipaddress
import re
from typing import Any, Callable, Optional

from .fields import ADDRESS_FORM, DIP, FIELDS, MAX_PREFIXES, MAX_VALUE, PREFIXES_FORM, Field
from .text import BLANKS, MILLISECONDS, Refusal, distance, either, fold, quote, trim

Row = dict[str, str]

BOOLEANS = {**dict.fromkeys('true yes on 1 enabled'.split(), 'true'),
            **dict.fromkeys('false no off 0 disabled'.split(), 'false')}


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
