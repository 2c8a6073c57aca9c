// sign: the connection's signature, and its bin. The VIP's id is left out of the
// hash, so that two switches agree.
control Sign(in headers_t hdr, inout meta_t meta) {
    apply {
        bit<128> client = meta.src;
        bit<16> port = meta.src_port;
        if (meta.side == SIDE_SERVER) {
            client = meta.dst;
            port = meta.dst_port;
        }
        bit<32> folded = client[31:0];
        if (hdr.ipv6.isValid()) {
            hash(folded, HashAlgorithm.crc32, 32w0, { client }, 33w0x100000000);
        }
        meta.signature = meta.vip ++ folded ++ port;
        hash(meta.hash, HashAlgorithm.crc32, 32w0, { folded, port }, 33w0x100000000);
        hash(meta.bin, HashAlgorithm.crc32, meta.bin_base, { folded, port }, meta.bin_count);
    }
}
