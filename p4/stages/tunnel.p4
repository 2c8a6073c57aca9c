// encapsulate: VXLAN (RFC 7348) to a server of either family. The outer header
// takes the inner one's DSCP and ECN, and UDP goes without a checksum.
control Encapsulate(inout headers_t hdr, in meta_t meta, out bit<16> ethertype) {
    apply {
        bit<8> tos = hdr.ipv6.tos;
        ethertype = ETHERTYPE_IPV6;
        if (hdr.ipv4.isValid()) {
            tos = hdr.ipv4.tos;
            ethertype = ETHERTYPE_IPV4;
        }
        hdr.inner_ethernet.setValid();
        hdr.inner_ethernet = { TUNNEL_SERVER_MAC, TUNNEL_SWITCH_MAC, ethertype };

        bit<16> length = (bit<16>)meta.ip_length + 30;
        hdr.tunnel.setValid();
        hdr.tunnel = { meta.hash[15:0] | 0xc000, VXLAN_PORT, length, 0, 0x08000000, meta.vni, 0 };

        if (meta.address[127:32] == IPV4_MAPPED) {
            ethertype = ETHERTYPE_IPV4;
            hdr.outer_ipv4.setValid();
            hdr.outer_ipv4 = { 4, 5, tos, length + 20, 0, 2, 0, OWN_TTL, PROTO_UDP, 0,
                               meta.tunnel_source[31:0], meta.address[31:0] };
            SEAL_IPV4(hdr.outer_ipv4);
        } else {
            ethertype = ETHERTYPE_IPV6;
            hdr.outer_ipv6.setValid();
            hdr.outer_ipv6 = { 6, tos, 0, length, PROTO_UDP, OWN_TTL, meta.tunnel_source, meta.address };
        }
    }
}

// too_big: turns a segment that does not fit the tunnel into the ICMP error that
// tells its sender so. It quotes the IP header, less any options, and TCP's.
control TooBig(inout headers_t hdr, in meta_t meta, in bit<16> mtu) {
    apply {
        bit<48> sender = hdr.ethernet.src;
        hdr.ethernet.src = hdr.ethernet.dst;
        hdr.ethernet.dst = sender;

        bit<16> tcp_checksum;
        CHECKSUM(tcp_checksum, hdr.ports.src, hdr.ports.dst, hdr.tcp.sequences, hdr.tcp.words, hdr.tcp.other_flags,
                 hdr.tcp.ack, hdr.tcp.psh, hdr.tcp.rst, hdr.tcp.syn, hdr.tcp.fin, hdr.tcp.window, hdr.tcp.checksum,
                 hdr.tcp.urgent);
        hdr.outer_icmp.setValid();

        if (hdr.ipv4.isValid()) {
            hdr.ipv4_options.setInvalid();
            hdr.ipv4.ihl = 5;
            SEAL_IPV4(hdr.ipv4);
            hdr.outer_ipv4.setValid();
            hdr.outer_ipv4 = { 4, 5, 0, 68, 0, 2, 0, OWN_TTL, PROTO_ICMP, 0, hdr.ipv4.dst, hdr.ipv4.src };
            SEAL_IPV4(hdr.outer_ipv4);
            hdr.outer_icmp = { 3, 4, 0, (bit<32>)mtu };
            CHECKSUM(hdr.outer_icmp.checksum, 16w0x0304, mtu, ~tcp_checksum); // a sealed header adds nothing
            truncate(meta.l3_offset + 68);
        } else {
            hdr.ipv6_options1.setInvalid();
            hdr.ipv6_options2.setInvalid();
            hdr.ipv6.next = PROTO_TCP;
            hdr.outer_ipv6.setValid();
            hdr.outer_ipv6 = { 6, 0, 0, 68, PROTO_ICMPV6, OWN_TTL, hdr.ipv6.dst, hdr.ipv6.src };
            hdr.outer_icmp = { 2, 0, 0, (bit<32>)mtu };
            CHECKSUM(hdr.outer_icmp.checksum, hdr.ipv6.src, hdr.ipv6.dst, 16w68, 8w0, PROTO_ICMPV6, 16w0x0200, mtu,
                     hdr.ipv6.version, hdr.ipv6.tos, hdr.ipv6.flow, hdr.ipv6.length, hdr.ipv6.next, hdr.ipv6.ttl,
                     hdr.ipv6.src, hdr.ipv6.dst, ~tcp_checksum);
            truncate(meta.l3_offset + 108);
        }
    }
}
