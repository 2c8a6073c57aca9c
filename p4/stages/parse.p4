// parse: Ethernet, one 802.1Q tag, IPv4 with options or IPv6 with up to two
// option headers, then TCP, or an ICMP error and the TCP segment that it quotes.

error { BadHeader }

parser Parse(packet_in packet, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    bit<16> options; // an option header's next header and length

    state start {
        meta.port = (bit<16>)std.ingress_port;
        meta.l3_offset = 14;
        transition select(std.ingress_port) {
            CPU_PORT: from_agent;
            default: ethernet;
        }
    }

    state from_agent {
        packet.extract(hdr.packet_out);
        meta.port = hdr.packet_out.port;
        meta.released = true;
        transition ethernet;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
            ETHERTYPE_VLAN: vlan;
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            default: accept;
        }
    }

    state vlan {
        packet.extract(hdr.vlan);
        meta.l3_offset = 18;
        transition select(hdr.vlan.type) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        verify(hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5, error.BadHeader);
        packet.extract(hdr.ipv4_options, ((bit<32>)hdr.ipv4.ihl - 5) * 32);
        meta.l4_offset = meta.l3_offset + (bit<32>)hdr.ipv4.ihl * 4;
        meta.ip_length = (bit<32>)hdr.ipv4.length;
        meta.protocol = hdr.ipv4.protocol;
        meta.fragment = hdr.ipv4.flags[0:0] == 1;
        meta.later_fragment = hdr.ipv4.offset != 0;
        transition select(hdr.ipv4.offset, hdr.ipv4.protocol) {
            (0, PROTO_TCP): tcp;
            (0, PROTO_ICMP): icmp;
            default: accept;
        }
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        verify(hdr.ipv6.version == 6, error.BadHeader);
        meta.l4_offset = meta.l3_offset + 40;
        meta.ip_length = (bit<32>)hdr.ipv6.length + 40;
        meta.protocol = hdr.ipv6.next;
        transition select(meta.protocol) {
            PROTO_HOP_BY_HOP: ipv6_options1;
            PROTO_DEST_OPTIONS: ipv6_options1;
            default: ipv6_after_options;
        }
    }

    state ipv6_options1 {
        options = packet.lookahead<bit<16>>();
        verify(options[7:0] < 32, error.BadHeader);
        packet.extract(hdr.ipv6_options1, ((bit<32>)options[7:0] + 1) * 64);
        meta.l4_offset = meta.l4_offset + ((bit<32>)options[7:0] + 1) * 8;
        meta.protocol = options[15:8];
        transition select(meta.protocol) {
            PROTO_HOP_BY_HOP: ipv6_options2;
            PROTO_DEST_OPTIONS: ipv6_options2;
            default: ipv6_after_options;
        }
    }

    state ipv6_options2 {
        options = packet.lookahead<bit<16>>();
        verify(options[7:0] < 32, error.BadHeader);
        packet.extract(hdr.ipv6_options2, ((bit<32>)options[7:0] + 1) * 64);
        meta.l4_offset = meta.l4_offset + ((bit<32>)options[7:0] + 1) * 8;
        meta.protocol = options[15:8];
        transition ipv6_after_options;
    }

    state ipv6_after_options {
        transition select(meta.protocol) {
            PROTO_FRAGMENT: ipv6_fragment;
            PROTO_TCP: tcp;
            PROTO_ICMPV6: icmpv6;
            default: accept;
        }
    }

    state ipv6_fragment {
        packet.extract(hdr.ipv6_fragment);
        meta.l4_offset = meta.l4_offset + 8;
        meta.protocol = hdr.ipv6_fragment.next;
        meta.fragment = true;
        meta.later_fragment = hdr.ipv6_fragment.offset != 0;
        transition select(hdr.ipv6_fragment.offset, hdr.ipv6_fragment.next) {
            (0, PROTO_TCP): tcp;
            (0, PROTO_ICMPV6): icmpv6;
            default: accept;
        }
    }

    state tcp {
        packet.extract(hdr.ports);
        meta.ports_end = meta.l4_offset + 4;
        packet.extract(hdr.tcp);
        transition accept;
    }

    state icmp {
        packet.extract(hdr.icmp);
        transition select(hdr.icmp.type) {
            3: quoted_ipv4;  // destination unreachable
            11: quoted_ipv4; // time exceeded
            12: quoted_ipv4; // parameter problem
            default: accept;
        }
    }

    state quoted_ipv4 {
        packet.extract(hdr.quoted_ipv4);
        verify(hdr.quoted_ipv4.version == 4 && hdr.quoted_ipv4.ihl >= 5, error.BadHeader);
        packet.extract(hdr.quoted_options, ((bit<32>)hdr.quoted_ipv4.ihl - 5) * 32);
        meta.ports_end = meta.l4_offset + 8 + (bit<32>)hdr.quoted_ipv4.ihl * 4 + 4;
        transition select(hdr.quoted_ipv4.offset, hdr.quoted_ipv4.protocol) {
            (0, PROTO_TCP): quoted_ports;
            default: accept;
        }
    }

    state icmpv6 {
        packet.extract(hdr.icmp);
        transition select(hdr.icmp.type) {
            1: quoted_ipv6; // destination unreachable
            2: quoted_ipv6; // packet too big
            3: quoted_ipv6; // time exceeded
            4: quoted_ipv6; // parameter problem
            default: accept;
        }
    }

    state quoted_ipv6 {
        packet.extract(hdr.quoted_ipv6);
        verify(hdr.quoted_ipv6.version == 6, error.BadHeader);
        meta.ports_end = meta.l4_offset + 8 + 40 + 4;
        transition select(hdr.quoted_ipv6.next) {
            PROTO_TCP: quoted_ports;
            default: accept;
        }
    }

    state quoted_ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

// Inspect is the part of parsing that takes arithmetic. A packet is readable if
// its addresses and ports are known; only then can it be ours.
control Inspect(inout headers_t hdr, inout meta_t meta, in standard_metadata_t std) {
    apply {
        bit<32> frame_length = std.packet_length;
        if (meta.released) {
            frame_length = frame_length - 3;
            meta.released = hdr.packet_out.released != 0;
            hdr.packet_out.setInvalid();
        }
        bit<32> ip_end = meta.l3_offset + meta.ip_length;

        if (!hdr.ports.isValid()) {
            if (std.parser_error != error.NoError) {
                meta.reason = REASON_PASSED_UNREADABLE;
            } else if (meta.later_fragment && meta.protocol == PROTO_TCP) {
                meta.reason = REASON_PASSED_FRAGMENT;
            } else if (hdr.ipv6.isValid() &&
                       (meta.protocol == PROTO_HOP_BY_HOP || meta.protocol == PROTO_DEST_OPTIONS ||
                        meta.protocol == PROTO_ROUTING || meta.protocol == PROTO_AUTH)) {
                meta.reason = REASON_PASSED_EXTENSION_HEADER;
            }
        } else if (meta.ports_end > ip_end) {
            meta.reason = REASON_PASSED_UNREADABLE;
        } else {
            if (hdr.ipv4.isValid()) {
                meta.src = IPV4_MAPPED ++ hdr.ipv4.src;
                meta.dst = IPV4_MAPPED ++ hdr.ipv4.dst;
            } else {
                meta.src = hdr.ipv6.src;
                meta.dst = hdr.ipv6.dst;
            }
            meta.src_port = hdr.ports.src;
            meta.dst_port = hdr.ports.dst;
            meta.readable = true;

            if (hdr.icmp.isValid()) {
                // An error goes to the sender of what it quotes, or it is not ours.
                meta.src_port = hdr.ports.dst;
                meta.dst_port = hdr.ports.src;
                if (hdr.ipv4.isValid()) {
                    meta.src = IPV4_MAPPED ++ hdr.quoted_ipv4.dst;
                    meta.readable = hdr.quoted_ipv4.src == hdr.ipv4.dst;
                } else {
                    meta.src = hdr.quoted_ipv6.dst;
                    meta.readable = hdr.quoted_ipv6.src == hdr.ipv6.dst;
                }
            }

            if (meta.fragment) {
                meta.flaw = REASON_FRAGMENT;
            } else if (ip_end > frame_length) {
                meta.flaw = REASON_TRUNCATED;
            } else if (!hdr.icmp.isValid()) {
                if (meta.l4_offset + 20 > ip_end) {
                    meta.flaw = REASON_TRUNCATED;
                } else if (hdr.tcp.words < 5 || meta.l4_offset + (bit<32>)hdr.tcp.words * 4 > ip_end) {
                    meta.flaw = REASON_MALFORMED;
                }
            }
        }
    }
}
