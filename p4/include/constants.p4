// Capacities. Ids start at 1, and bins at 0.
const bit<32> VIPS = 4096;
const bit<32> DIPS = 65536;
const bit<32> BINS = 1048576;
const bit<32> PINS = 262144;
const bit<32> EXEMPTS = 4096;
const bit<32> FILTER_SLOTS = 65536;

// Front port n is paired with port FIXED_PORTS + n, which leads to the fixed
// pipeline. The last two numbers are the CPU's and v1model's drop port.
const bit<16> FRONT_PORTS = 254;
const bit<9> FIXED_PORTS = 256;
const bit<9> CPU_PORT = 510;

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_VLAN = 0x8100;
const bit<16> ETHERTYPE_IPV6 = 0x86dd;

const bit<8> PROTO_HOP_BY_HOP = 0;
const bit<8> PROTO_ICMP = 1;
const bit<8> PROTO_TCP = 6;
const bit<8> PROTO_UDP = 17;
const bit<8> PROTO_ROUTING = 43;
const bit<8> PROTO_FRAGMENT = 44;
const bit<8> PROTO_AUTH = 51;
const bit<8> PROTO_ICMPV6 = 58;
const bit<8> PROTO_DEST_OPTIONS = 60;

// Tables hold an IPv4 address as ::ffff:a.b.c.d.
const bit<96> IPV4_MAPPED = 0xffff;

const bit<8> OWN_TTL = 64;
const bit<16> VXLAN_PORT = 4789;
const bit<16> DEFAULT_TUNNEL_MTU = 1500;
const bit<48> TUNNEL_SERVER_MAC = 0x02505249534d;
const bit<48> TUNNEL_SWITCH_MAC = 0x025052495300;

const bit<48> FILTER_MICROSECONDS = 1000000;

// Whose packet it is. An ICMP error belongs to the side that it is a reply for:
// one on its way to a server is steered like a client's packet.
const bit<2> SIDE_NONE = 0;
const bit<2> SIDE_CLIENT = 1;
const bit<2> SIDE_SERVER = 2;

const bit<2> MODE_NONE = 0;
const bit<2> MODE_NAT = 1;
const bit<2> MODE_NEXTHOP = 2;
const bit<2> MODE_VXLAN = 3;

// The values of pipeline.Kind.
const bit<4> KIND_NONE = 0;
const bit<4> KIND_SYN = 1;
const bit<4> KIND_HELD_SYN = 2;
const bit<4> KIND_SYN_ACK = 3;
const bit<4> KIND_CLIENT_FIN = 4;
const bit<4> KIND_SERVER_FIN = 5;
const bit<4> KIND_CLIENT_RST = 6;
const bit<4> KIND_SERVER_RST = 7;
const bit<4> KIND_DATA = 8;
const bit<4> KIND_HANDSHAKE = 9;

// The values of pipeline.Reason. Those named PASSED are counted, not dropped.
const bit<8> REASON_NONE = 0;
const bit<8> REASON_TRUNCATED = 1;
const bit<8> REASON_MALFORMED = 2;
const bit<8> REASON_FRAGMENT = 3;
const bit<8> REASON_VIP_CLOSED = 4;
const bit<8> REASON_SYN_RATE_LIMIT = 5;
const bit<8> REASON_NO_SERVER = 6;
const bit<8> REASON_BAD_DIP = 7;
const bit<8> REASON_NO_NEXT_HOP = 8;
const bit<8> REASON_TTL_EXPIRED = 9;
const bit<8> REASON_TOO_BIG = 10;
const bit<8> REASON_PUNT_LOST = 11;
const bit<8> REASON_NO_HEADROOM = 12;
const bit<8> REASON_PASSED_UNREADABLE = 13;
const bit<8> REASON_PASSED_FRAGMENT = 14;
const bit<8> REASON_PASSED_EXTENSION_HEADER = 15;
const bit<32> REASONS = 16;
