// One's complement arithmetic (RFC 1071 and 1624). A sum is kept in 32 bits,
// and folded when it is stored.

bit<32> sum32(in bit<32> v) {
    return (v >> 16) + (v & 0xffff);
}

bit<32> sum64(in bit<64> v) {
    return (bit<32>)v[63:48] + (bit<32>)v[47:32] + (bit<32>)v[31:16] + (bit<32>)v[15:0];
}

bit<32> sum128(in bit<128> v) {
    return sum64(v[127:64]) + sum64(v[63:0]);
}

bit<16> checksum_of(in bit<32> sum) {
    return ~(bit<16>)sum32(sum32(sum));
}

// change is the sum of the new words and of the complements of the old.
bit<16> adjusted(in bit<16> checksum, in bit<32> change) {
    return checksum_of((bit<32>)~checksum + change);
}

bit<16> ipv4_checksum(in ipv4_t h) {
    return checksum_of(sum128(h.version ++ h.ihl ++ h.tos ++ h.length ++ h.id ++ h.flags ++ h.offset ++
                              h.src ++ h.dst) + (bit<32>)(h.ttl ++ h.protocol));
}
