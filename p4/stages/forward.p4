// forward: to the chosen server, by its mode. An entry whose dst_mac is zero has
// no next hop, and leaves routing, with its step of the TTL, to the fixed pipeline.
control Forward(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // What is sent to servers, by DIP id, at the length it came in with.
    counter(DIPS, CounterType.packets_and_bytes) dip_traffic;

    Translate() translate;
    Encapsulate() encapsulate;
    TooBig() too_big;

    // vip_id is in each entry for an agent that has lost its state to read back.
    action server(in bit<2> mode, in bit<16> vip_id, in bit<128> address, in bit<16> l4_port,
                  in bit<16> port, in bit<12> vlan, in bit<48> src_mac, in bit<48> dst_mac) {
        meta.mode = mode;
        meta.vip = vip_id;
        meta.address = address;
        meta.l4_port = l4_port;
        meta.out_port = port;
        meta.vlan = vlan;
        meta.src_mac = src_mac;
        meta.dst_mac = dst_mac;
    }

    action nat(bit<16> vip_id, bit<128> address, bit<16> l4_port,
               bit<16> port, bit<12> vlan, bit<48> src_mac, bit<48> dst_mac) {
        server(MODE_NAT, vip_id, address, l4_port, port, vlan, src_mac, dst_mac);
    }

    action nexthop(bit<16> vip_id, bit<128> address, bit<16> l4_port,
                   bit<16> port, bit<12> vlan, bit<48> src_mac, bit<48> dst_mac) {
        server(MODE_NEXTHOP, vip_id, address, l4_port, port, vlan, src_mac, dst_mac);
    }

    action vxlan(bit<16> vip_id, bit<128> address, bit<16> l4_port,
                 bit<16> port, bit<12> vlan, bit<48> src_mac, bit<48> dst_mac,
                 bit<24> vni, bit<128> tunnel_source, bit<16> tunnel_mtu) {
        server(MODE_VXLAN, vip_id, address, l4_port, port, vlan, src_mac, dst_mac);
        meta.vni = vni;
        meta.tunnel_source = tunnel_source;
        meta.tunnel_mtu = tunnel_mtu;
    }

    table dip {
        key = { meta.dip: exact @name("dip_id"); }
        actions = { nat; nexthop; vxlan; @defaultonly NoAction; }
        const default_action = NoAction;
        size = DIPS;
    }

    apply {
        dip.apply();
        bool has_hop = meta.dst_mac != 0;
        bool is_hop = has_hop || meta.mode == MODE_VXLAN;
        bool ipv4_server = meta.address[127:32] == IPV4_MAPPED;

        bit<16> ethertype = ETHERTYPE_IPV6;
        bit<8> ttl = hdr.ipv6.ttl;
        if (hdr.ipv4.isValid()) {
            ethertype = ETHERTYPE_IPV4;
            ttl = hdr.ipv4.ttl;
        }
        bit<16> inner_mtu = meta.tunnel_mtu;
        if (inner_mtu == 0) {
            inner_mtu = DEFAULT_TUNNEL_MTU;
        }
        inner_mtu = inner_mtu - (ipv4_server ? 16w50 : 16w70);

        if (meta.dip == 0) {
            meta.reason = REASON_NO_SERVER;
        } else if (meta.mode == MODE_NONE || meta.mode == MODE_NAT && ipv4_server != hdr.ipv4.isValid()) {
            meta.reason = REASON_BAD_DIP;
        } else if (meta.mode == MODE_NEXTHOP && !has_hop || has_hop && meta.out_port >= FRONT_PORTS) {
            meta.reason = REASON_NO_NEXT_HOP;
        } else if (is_hop && ttl <= 1) {
            meta.reason = REASON_TTL_EXPIRED;
        } else if (meta.mode == MODE_VXLAN && meta.ip_length > (bit<32>)inner_mtu) {
            meta.reason = REASON_TOO_BIG;
            if (hdr.tcp.isValid()) {
                too_big.apply(hdr, meta, inner_mtu);
                std.egress_spec = (bit<9>)meta.port;
            } else {
                mark_to_drop(std); // no error is sent about an error
            }
        } else {
            dip_traffic.count((bit<32>)meta.dip);
            if (is_hop) {
                if (hdr.ipv4.isValid()) {
                    hdr.ipv4.ttl = ttl - 1;
                    CHECKSUM(hdr.ipv4.checksum, ~hdr.ipv4.checksum, 16w0xfeff);
                } else {
                    hdr.ipv6.ttl = ttl - 1;
                }
            }
            if (meta.mode == MODE_NAT) {
                translate.apply(hdr, meta);
            } else if (meta.mode == MODE_VXLAN) {
                encapsulate.apply(hdr, meta, ethertype);
            }

            if (has_hop) {
                std.egress_spec = (bit<9>)meta.out_port;
                hdr.ethernet.src = meta.src_mac;
                hdr.ethernet.dst = meta.dst_mac;
                if (meta.vlan == 0) {
                    hdr.vlan.setInvalid();
                } else {
                    hdr.vlan.setValid();
                    hdr.vlan.tag = (bit<16>)meta.vlan;
                }
            }
            if (hdr.vlan.isValid()) {
                hdr.ethernet.type = ETHERTYPE_VLAN;
                hdr.vlan.type = ethertype;
            } else {
                hdr.ethernet.type = ethertype;
            }
        }
    }
}
