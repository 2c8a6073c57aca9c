"""Prism's tables of CONFIG_DB, and their fields. The tests hold them to the binary's."""

from typing import Any, NamedTuple, Sequence

from .text import either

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
                             'when every server fails, open ignores the probes and closed drops new SYNs'),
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
        'relearn_timeout': number(1, 7 * DAY, '', 'the longest silence that a connection survives while its bin is '
                                  'relearned; by default idle_timeout', 's'),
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
