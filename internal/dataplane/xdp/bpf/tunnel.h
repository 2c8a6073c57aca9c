// VXLAN, and the reply to a segment that does not fit it.

enum { VXLAN_PORT = 4789, DEFAULT_TUNNEL_MTU = 1500 };

// UDP, VXLAN and the inner Ethernet header.
struct tunnel {
	struct ports ports;
	__be16 length;
	__u16 checksum;
	__be16 flags[2];
	__be16 vni[2];
	__u8 macs[12];
	__be16 type;
};

// The Ethernet header of a frame that is being rebuilt.
struct link {
	struct macs macs;
	__be16 tag;
	bool tagged;
};

STAGE __be16 ethertype(bool ipv6)
{
	return ipv6 ? bpf_htons(ETHERTYPE_IPV6) : bpf_htons(ETHERTYPE_IPV4);
}

STAGE int link_length(const struct link *link)
{
	return ETHERNET_LEN + (link->tagged ? VLAN_LEN : 0);
}

// get_link and put_link return the place of the IP header, or null.
STAGE void *get_link(const struct xdp_md *ctx, struct link *link)
{
	void *data = (void *)(long)ctx->data;
	if (data + ETHERNET_LEN + VLAN_LEN > (void *)(long)ctx->data_end)
		return 0;
	__be16 *words = data + sizeof(struct macs);
	link->macs = *(struct macs *)data;
	link->tagged = words[0] == bpf_htons(ETHERTYPE_VLAN);
	link->tag = words[1];
	return data + link_length(link);
}

STAGE void *put_link(const struct xdp_md *ctx, const struct link *link, bool ipv6)
{
	void *data = (void *)(long)ctx->data;
	if (data + ETHERNET_LEN + VLAN_LEN > (void *)(long)ctx->data_end)
		return 0;
	__be16 *words = data + sizeof(struct macs);
	*(struct macs *)data = link->macs;
	if (link->tagged) {
		*words++ = bpf_htons(ETHERTYPE_VLAN);
		*words++ = link->tag;
	}
	*words++ = ethertype(ipv6);
	settle(words);
	return words;
}

// put_ip writes the header of a packet that the switch itself sends.
STAGE void put_ip(void *at, bool ipv6, const __be32 *from, const __be32 *to, __u8 tos, __u8 protocol, __u32 payload)
{
	copy_address(source_of(at, ipv6), from, ipv6);
	copy_address(destination_of(at, ipv6), to, ipv6);
	if (ipv6) {
		struct ipv6 *ip = at;
		ip->first = bpf_htonl(6 << 28 | tos << 20);
		ip->length = bpf_htons(payload);
		ip->next = protocol;
		ip->ttl = OWN_TTL;
	} else {
		struct ipv4 *ip = at;
		ip->version_ihl = 0x45;
		ip->tos = tos;
		ip->length = bpf_htons(payload + sizeof(*ip));
		ip->id = 0;
		ip->fragment = bpf_htons(DONT_FRAGMENT);
		ip->ttl = OWN_TTL;
		ip->protocol = protocol;
		seal_ipv4(ip);
	}
}

STAGE __u32 inner_mtu(const struct dip *d)
{
	return (d->tunnel_mtu ?: DEFAULT_TUNNEL_MTU) - IP_LEN(d->ipv6) - sizeof(struct tunnel);
}

// What encapsulate needs to know of the packet.
struct inner {
	__u32 hash;
	__u16 length;
	__u8 tos;
	__u8 ipv6;
};

// encapsulate fills the room in front of the packet (RFC 7348). The outer header
// takes the inner one's DSCP and ECN, and UDP goes without a checksum.
STAGE bool encapsulate(const struct xdp_md *ctx, void *ip, const struct dip *d, bool ipv6, struct inner inner)
{
	struct tunnel *t = ip + IP_LEN(ipv6);
	if ((void *)(t + 1) > (void *)(long)ctx->data_end)
		return false;
	__u32 length = sizeof(*t) + inner.length;
	put_ip(ip, ipv6, d->tunnel_source, d->address, inner.tos, PROTO_UDP, length);
	*t = (struct tunnel){
		.ports = { bpf_htons(inner.hash | 0xc000), bpf_htons(VXLAN_PORT) },
		.length = bpf_htons(length),
		.flags = { bpf_htons(0x0800) },
		.vni = { bpf_htons(d->vni >> 8), bpf_htons(d->vni << 8) },
		// pipeline.TunnelServerMAC, then the switch's.
		.macs = { 0x02, 0x50, 0x52, 0x49, 0x53, 0x4d, 0x02, 0x50, 0x52, 0x49, 0x53, 0x00 },
		.type = ethertype(inner.ipv6),
	};
	return true;
}

// The error quotes the IP header, less any options, and TCP's.
STAGE bool put_too_big(struct xdp_md *ctx, bool ipv6, __u64 ip_header, __u32 mtu, bool relayed)
{
	const int size = IP_LEN(ipv6), payload = sizeof(struct icmp) + size + sizeof(struct tcp);
	struct link link;
	void *ip = get_link(ctx, &link), *end = (void *)(long)ctx->data_end;
	if (!ip)
		return false;
	settle(ip);
	struct tcp *segment = ip + (ip_header & 0x3ff);
	if (ip + size + payload + sizeof(struct macs) > end || (void *)(segment + 1) > end)
		return false;

	struct icmp *icmp = ip + size;
	void *quoted = icmp + 1;
	struct tcp tcp = *segment;
	*(struct tcp *)(quoted + size) = tcp;
	__u64 pseudo = 0;
	if (ipv6) {
		*(struct ipv6 *)quoted = *(struct ipv6 *)ip;
		((struct ipv6 *)quoted)->next = PROTO_TCP;
		pseudo = sum_words(source_of(ip, true), 8) + bpf_htons(PROTO_ICMPV6 + payload);
		*icmp = (struct icmp){ .type = 2, .rest = bpf_htonl(mtu) };
	} else {
		*(struct ipv4 *)quoted = *(struct ipv4 *)ip;
		((struct ipv4 *)quoted)->version_ihl = 0x45;
		seal_ipv4(quoted);
		*icmp = (struct icmp){ .type = 3, .code = 4, .rest = bpf_htonl(mtu) };
	}
	icmp->checksum = ~fold(pseudo + sum_words(icmp, payload / 4));
	put_ip(ip, ipv6, destination_of(quoted, ipv6), source_of(quoted, ipv6), 0, ipv6 ? PROTO_ICMPV6 : PROTO_ICMP, payload);

	struct macs was = link.macs;
	__builtin_memcpy(link.macs.dst, was.src, sizeof(was.src));
	__builtin_memcpy(link.macs.src, was.dst, sizeof(was.dst));
	// The relay finds the MAC addresses behind the packet.
	*(struct macs *)(ip + size + payload) = link.macs;
	int excess = end - (ip + size + payload);
	if (relayed)
		excess -= sizeof(struct macs);
	return put_link(ctx, &link, ipv6) && !bpf_xdp_adjust_tail(ctx, -excess);
}
