// translate: stateless NAT. The server's end of the connection becomes
// meta.address and meta.l4_port: the destination of a client's packet, and the
// source of a server's. In a quoted segment it is the other way round.
control Translate(inout headers_t hdr, in meta_t meta) {
    apply {
        bool to_server = meta.side == SIDE_CLIENT;
        bit<128> old = meta.src;
        bit<16> old_port = meta.src_port;
        if (to_server) {
            old = meta.dst;
            old_port = meta.dst_port;
        }
        bit<256> address_change = ~old ++ meta.address;
        bit<32> port_change = ~old_port ++ meta.l4_port;

        // An error from a router on the way keeps that router's address.
        bool outer = true;
        if (hdr.ipv4.isValid()) {
            if (to_server) {
                hdr.ipv4.dst = meta.address[31:0];
            } else if (hdr.ipv4.src == old[31:0]) {
                hdr.ipv4.src = meta.address[31:0];
            } else {
                outer = false;
            }
            if (outer) {
                CHECKSUM(hdr.ipv4.checksum, ~hdr.ipv4.checksum, address_change);
            }
        } else if (to_server) {
            hdr.ipv6.dst = meta.address;
        } else if (hdr.ipv6.src == old) {
            hdr.ipv6.src = meta.address;
        } else {
            outer = false;
        }

        if (to_server == hdr.tcp.isValid()) {
            hdr.ports.dst = meta.l4_port;
        } else {
            hdr.ports.src = meta.l4_port;
        }

        // The quoted segment's own checksum is left alone, as RFC 5508 allows.
        if (hdr.tcp.isValid()) {
            CHECKSUM(hdr.tcp.checksum, ~hdr.tcp.checksum, address_change, port_change);
        } else if (hdr.ipv4.isValid()) {
            if (to_server) {
                hdr.quoted_ipv4.src = meta.address[31:0];
            } else {
                hdr.quoted_ipv4.dst = meta.address[31:0];
            }
            // In ICMP's sum, the quoted header's checksum cancels its address.
            CHECKSUM(hdr.quoted_ipv4.checksum, ~hdr.quoted_ipv4.checksum, address_change);
            CHECKSUM(hdr.icmp.checksum, ~hdr.icmp.checksum, port_change);
        } else {
            if (to_server) {
                hdr.quoted_ipv6.src = meta.address;
            } else {
                hdr.quoted_ipv6.dst = meta.address;
            }
            CHECKSUM(hdr.icmp.checksum, ~hdr.icmp.checksum, address_change, port_change);
            if (outer) {
                CHECKSUM(hdr.icmp.checksum, ~hdr.icmp.checksum, address_change); // the pseudo-header's
            }
        }
    }
}
