// Headers on the wire, and one's complement arithmetic.

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define STAGE static __always_inline
#define rarely(condition) __builtin_expect(!!(condition), 0)
// Keeps the compiler from working a value out anew, in a way that the verifier cannot follow.
#define settle(value) asm volatile("" : "+r"(value))

enum {
	ETHERTYPE_IPV4 = 0x0800,
	ETHERTYPE_VLAN = 0x8100,
	ETHERTYPE_IPV6 = 0x86dd,
};

enum {
	PROTO_HOP_BY_HOP = 0,
	PROTO_ICMP = 1,
	PROTO_TCP = 6,
	PROTO_UDP = 17,
	PROTO_ROUTING = 43,
	PROTO_FRAGMENT = 44,
	PROTO_AUTH = 51,
	PROTO_ICMPV6 = 58,
	PROTO_NONE = 59,
	PROTO_DEST_OPTIONS = 60,
};

enum { FAMILY_IPV4 = 2, FAMILY_IPV6 = 10 };

enum { FIN = 0x01, SYN = 0x02, RST = 0x04, ACK = 0x10 };

enum { ETHERNET_LEN = 14, VLAN_LEN = 4, OWN_TTL = 64 };

struct macs {
	__u16 dst[3];
	__u16 src[3];
};

struct ipv4 {
	__u8 version_ihl;
	__u8 tos;
	__be16 length;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__u16 checksum;
	__be32 src;
	__be32 dst;
};

enum { DONT_FRAGMENT = 0x4000, MORE_FRAGMENTS = 0x2000, FRAGMENT_OFFSET = 0x1fff };

struct ipv6 {
	__be32 first; // version, class and flow
	__be16 length;
	__u8 next;
	__u8 ttl;
	__be32 src[4];
	__be32 dst[4];
};

struct ports {
	__be16 src;
	__be16 dst;
};

struct tcp {
	struct ports ports;
	__be32 seq;
	__be32 ack;
	__u8 words; // in the high four bits
	__u8 flags;
	__be16 window;
	__u16 checksum;
	__be16 urgent;
};

struct icmp {
	__u8 type;
	__u8 code;
	__u16 checksum;
	__be32 rest;
};

#define WORDS(ipv6) ((ipv6) ? 4 : 1)
#define IP_LEN(v6) ((v6) ? sizeof(struct ipv6) : sizeof(struct ipv4))

STAGE __be32 *source_of(void *ip, bool ipv6)
{
	return ipv6 ? ((struct ipv6 *)ip)->src : &((struct ipv4 *)ip)->src;
}

STAGE __be32 *destination_of(void *ip, bool ipv6)
{
	return source_of(ip, ipv6) + WORDS(ipv6);
}

STAGE void copy_address(__be32 *to, const __be32 *from, bool ipv6)
{
#pragma unroll
	for (int i = 0; i < WORDS(ipv6); i++)
		to[i] = from[i];
}

STAGE bool same_address(const __be32 *a, const __be32 *b, bool ipv6)
{
	__u32 difference = 0;
#pragma unroll
	for (int i = 0; i < WORDS(ipv6); i++)
		difference |= a[i] ^ b[i];
	return !difference;
}

// Sums (RFC 1071 and 1624) are taken in the byte order of the wire, 32 bits at a time.
STAGE __u64 sum_words(const void *from, int words)
{
	__u64 sum = 0;
#pragma unroll
	for (int i = 0; i < words; i++)
		sum += ((const __u32 __attribute__((may_alias)) *)from)[i];
	return sum;
}

STAGE __u16 fold(__u64 sum)
{
	sum = (sum >> 16) + (sum & 0xffff);
	sum = (sum >> 16) + (sum & 0xffff);
	return (sum >> 16) + sum;
}

// change is the sum of the new words and of the complements of the old.
STAGE void adjust(__u16 *checksum, __u64 change)
{
	*checksum = ~fold((__u16) ~*checksum + change);
}

STAGE void seal_ipv4(struct ipv4 *ip)
{
	ip->checksum = 0;
	ip->checksum = ~fold(sum_words(ip, 5));
}
