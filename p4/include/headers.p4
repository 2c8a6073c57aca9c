// A SYN on its way to the agent.
@controller_header("packet_in")
header packet_in_t {
    bit<64> signature;
    bit<32> bin;
    bit<16> port;
}

// A frame that passes the pipeline as if from port. With released set, it skips
// the SYN meter and the trap on a pin.
@controller_header("packet_out")
header packet_out_t {
    bit<16> port;
    bit<8> released;
}

// The one digest. info is kind (4 bits), bin (20), DIP (16) and number (24).
struct event_t {
    bit<64> signature;
    bit<64> info;
}

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> type;
}

header vlan_t {
    bit<16> tag;
    bit<16> type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> length;
    bit<16> id;
    bit<3> flags;
    bit<13> offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv4_options_t {
    varbit<320> data;
}

header ipv6_t {
    bit<4> version;
    bit<8> tos;
    bit<20> flow;
    bit<16> length;
    bit<8> next;
    bit<8> ttl;
    bit<128> src;
    bit<128> dst;
}

header ipv6_options_t {
    varbit<2048> data;
}

header ipv6_fragment_t {
    bit<8> next;
    bit<8> reserved;
    bit<13> offset;
    bit<3> flags;
    bit<32> id;
}

// The ports stand alone, because they tell whose packet it is even when the
// rest of the TCP header is missing.
header ports_t {
    bit<16> src;
    bit<16> dst;
}

header tcp_t {
    bit<64> sequences;
    bit<4> words;
    bit<7> other_flags;
    bit<1> ack;
    bit<1> psh;
    bit<1> rst;
    bit<1> syn;
    bit<1> fin;
    bit<16> window;
    bit<16> checksum;
    bit<16> urgent;
}

header icmp_t {
    bit<8> type;
    bit<8> code;
    bit<16> checksum;
    bit<32> rest;
}

// UDP and VXLAN.
header tunnel_t {
    bit<16> src_port;
    bit<16> dst_port;
    bit<16> length;
    bit<16> checksum;
    bit<32> flags;
    bit<24> vni;
    bit<8> reserved;
}

// In the order in which they are sent.
struct headers_t {
    packet_out_t packet_out;
    packet_in_t packet_in;
    ethernet_t ethernet;
    vlan_t vlan;

    // Added in front of the packet, by a tunnel or by a "too big" reply.
    ipv4_t outer_ipv4;
    ipv6_t outer_ipv6;
    icmp_t outer_icmp;
    tunnel_t tunnel;
    ethernet_t inner_ethernet;

    ipv4_t ipv4;
    ipv4_options_t ipv4_options;
    ipv6_t ipv6;
    ipv6_options_t ipv6_options1;
    ipv6_options_t ipv6_options2;
    ipv6_fragment_t ipv6_fragment;

    icmp_t icmp;
    ipv4_t quoted_ipv4;
    ipv4_options_t quoted_options;
    ipv6_t quoted_ipv6;

    ports_t ports; // the segment's, or the quoted segment's
    tcp_t tcp;
}

struct meta_t {
    // parse
    bit<16> port;
    bool released;
    bit<8> protocol;     // after the extension headers
    bit<32> l3_offset;
    bit<32> l4_offset;
    bit<32> ports_end;
    bit<32> ip_length;   // with its header
    bool fragment;
    bool later_fragment;
    bool readable;
    bit<8> flaw;         // the reason to drop the packet, should it be ours
    // The ends of the connection as a segment that travels this packet's way
    // would name them: those of a quoted segment are swapped.
    bit<128> src;
    bit<128> dst;
    bit<16> src_port;
    bit<16> dst_port;

    // classify
    bit<2> side;
    bit<16> vip;
    bit<20> bin_base;
    bit<32> bin_count;
    bool closed;
    bool syn;            // a client's, that opens a connection

    // sign and admit
    bit<64> signature;
    bit<32> hash;
    bit<32> bin;
    bit<32> number;

    // choose
    bit<16> dip;
    bool hold;
    bool relearn;
    bool pinned;

    // forward. Under NAT, the end that is translated becomes address and l4_port.
    bit<2> mode;
    bit<128> address;
    bit<16> l4_port;
    bit<16> out_port;
    bit<12> vlan;
    bit<48> src_mac;
    bit<48> dst_mac;
    bit<24> vni;
    bit<128> tunnel_source;
    bit<16> tunnel_mtu;

    bit<8> reason;
}
