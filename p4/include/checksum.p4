// Internet checksums (RFC 1071 and 1624). To adjust one, sum its complement, the
// complements of the old words, and the new words.

#define CHECKSUM(result, ...) hash(result, HashAlgorithm.csum16, 16w0, { __VA_ARGS__ }, 17w0x10000)

#define SEAL_IPV4(h) \
    CHECKSUM(h.checksum, h.version, h.ihl, h.tos, h.length, h.id, h.flags, h.offset, h.ttl, h.protocol, h.src, h.dst)
