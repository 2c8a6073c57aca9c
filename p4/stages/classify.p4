// classify: is the packet for a VIP, or a server's reply? If neither, it goes to
// the fixed pipeline untouched.
control Classify(in headers_t hdr, inout meta_t meta) {
    // What clients send, by VIP id, whether or not it is forwarded.
    counter(VIPS, CounterType.packets_and_bytes) vip_traffic;

    bit<1> ipv6;

    action to_vip(bit<16> vip_id, bit<20> bin_base, bit<32> bin_count, bit<1> closed) {
        meta.side = SIDE_CLIENT;
        meta.vip = vip_id;
        meta.bin_base = bin_base;
        meta.bin_count = bin_count;
        meta.closed = closed == 1;
    }

    table vip {
        key = {
            meta.dst: exact @name("address");
            meta.dst_port: exact @name("l4_port");
        }
        actions = { to_vip; @defaultonly NoAction; }
        const default_action = NoAction;
        size = VIPS;
    }

    // With a dip_id this is a NAT server, whose replies are translated. Without,
    // the key is the VIP itself, and the reply is only learned from.
    action from_server(bit<16> vip_id, bit<20> bin_base, bit<32> bin_count, bit<16> dip_id,
                       bit<128> vip_address, bit<16> vip_port) {
        meta.side = SIDE_SERVER;
        meta.vip = vip_id;
        meta.bin_base = bin_base;
        meta.bin_count = bin_count;
        meta.dip = dip_id;
        meta.address = vip_address;
        meta.l4_port = vip_port;
    }

    table reply {
        key = {
            meta.src: exact @name("address");
            meta.src_port: exact @name("l4_port");
        }
        actions = { from_server; @defaultonly NoAction; }
        const default_action = NoAction;
        size = DIPS + VIPS;
    }

    action exempt() {
        meta.side = SIDE_NONE;
    }

    // The family is part of the key, since ::/0 covers the mapped addresses too.
    table nat_exempt {
        key = {
            ipv6: exact @name("ipv6");
            meta.dst: lpm @name("address");
        }
        actions = { exempt; @defaultonly NoAction; }
        const default_action = NoAction;
        size = EXEMPTS;
    }

    apply {
        // An IPv6 packet that bears a mapped address must not match an IPv4 entry.
        ipv6 = (bit<1>)hdr.ipv6.isValid();
        if (ipv6 == 0 || meta.dst[127:32] != IPV4_MAPPED) {
            vip.apply();
        }
        if (meta.side == SIDE_CLIENT) {
            if (!meta.released) {
                vip_traffic.count((bit<32>)meta.vip);
            }
            meta.syn = hdr.tcp.isValid() && hdr.tcp.syn == 1 && hdr.tcp.ack == 0 && hdr.tcp.rst == 0;
        } else if (ipv6 == 0 || meta.src[127:32] != IPV4_MAPPED) {
            reply.apply();
            if (meta.dip != 0) {
                nat_exempt.apply();
            } else if (meta.flaw != REASON_NONE) {
                meta.side = SIDE_NONE; // nothing to translate, and nothing to learn
            }
        }
        if (meta.side != SIDE_NONE) {
            meta.reason = meta.flaw;
        }
    }
}
