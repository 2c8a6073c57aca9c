// parse: Ethernet, one 802.1Q tag, IPv4 with options or IPv6 with up to two
// option headers, then TCP, or an ICMP error and the TCP segment that it quotes.

struct packet {
	struct xdp_md *ctx;
	bool released, ipv6, icmp;

	void *data, *end;
	void *ip;
	void *l4;
	void *quoted;
	struct ports *ports; // the segment's, or the quoted segment's
	__u32 length;        // of the frame, as it came in
	__u32 l3_offset;
	__u32 ip_header; // with its options
	__u32 ip_length;
	__u8 flags;
	enum reason flaw; // the reason to drop the packet, should it be ours
};

enum { MAX_OPTION_HEADERS = 2, MAX_OPTION_WORDS = 32 };

// The ends of the connection, as a segment that travels this packet's way would
// name them: those of a quoted segment are swapped.
STAGE __be32 *from_address(const struct packet *k)
{
	return k->icmp ? destination_of(k->quoted, k->ipv6) : source_of(k->ip, k->ipv6);
}

STAGE __be32 *to_address(const struct packet *k)
{
	return k->icmp ? source_of(k->quoted, k->ipv6) : destination_of(k->ip, k->ipv6);
}

STAGE __be16 *from_port(const struct packet *k)
{
	return k->icmp ? &k->ports->dst : &k->ports->src;
}

STAGE __be16 *to_port(const struct packet *k)
{
	return k->icmp ? &k->ports->src : &k->ports->dst;
}

STAGE bool unreadable(void)
{
	count_reason(REASON_PASSED_UNREADABLE);
	return false;
}

STAGE int no_protocol(enum reason reason)
{
	count_reason(reason);
	return PROTO_NONE;
}

STAGE __be16 parse_ethernet(struct packet *k)
{
	k->data = (void *)(long)k->ctx->data;
	k->end = (void *)(long)k->ctx->data_end;
	k->length = k->end - k->data;
	k->l3_offset = ETHERNET_LEN;
	k->ip = k->data + ETHERNET_LEN;
	if (rarely(k->ip > k->end))
		return unreadable();
	__be16 type = ((__be16 *)k->ip)[-1];
	if (rarely(type == bpf_htons(ETHERTYPE_VLAN))) {
		k->l3_offset += VLAN_LEN;
		k->ip += VLAN_LEN;
		if (k->ip > k->end)
			return unreadable();
		type = ((__be16 *)k->ip)[-1];
	}
	settle(k->ip);
	return type;
}

// ipv4_header returns the length of a sound header, or zero.
STAGE __u64 ipv4_header(const struct packet *k, struct ipv4 *ip)
{
	if (rarely((void *)(ip + 1) > k->end || ip->version_ihl < 0x45 || ip->version_ihl > 0x4f))
		return 0;
	return (ip->version_ihl & 0xf) * 4;
}

STAGE bool ipv6_header(const struct packet *k, struct ipv6 *ip)
{
	return (void *)(ip + 1) <= k->end && *(__u8 *)ip >> 4 == 6;
}

STAGE int later_fragment(int protocol)
{
	return protocol == PROTO_TCP ? no_protocol(REASON_PASSED_FRAGMENT) : PROTO_NONE;
}

// parse_ipv4 and parse_ipv6 return the protocol of the header at k->l4.
STAGE int parse_ipv4(struct packet *k)
{
	struct ipv4 *ip = k->ip;
	__u64 size = ipv4_header(k, ip);

	k->l4 = k->ip + size;
	settle(k->l4);
	if (rarely(!size || k->l4 > k->end))
		return no_protocol(REASON_PASSED_UNREADABLE);
	k->ip_header = size;
	k->ip_length = bpf_ntohs(ip->length);
	if (rarely(ip->fragment & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET))) {
		if (ip->fragment & bpf_htons(FRAGMENT_OFFSET))
			return later_fragment(ip->protocol);
		k->flaw = REASON_FRAGMENT;
	}
	return ip->protocol;
}

STAGE int parse_ipv6(struct packet *k)
{
	struct ipv6 *ip = k->ip;
	if (rarely(!ipv6_header(k, ip)))
		return no_protocol(REASON_PASSED_UNREADABLE);
	k->l4 = ip + 1;
	k->ip_header = sizeof(*ip);
	k->ip_length = bpf_ntohs(ip->length) + sizeof(*ip);
	int next = ip->next;
	if (!rarely(next != PROTO_TCP))
		return next;

#pragma unroll
	for (int i = 0; i < MAX_OPTION_HEADERS; i++) {
		if (next != PROTO_HOP_BY_HOP && next != PROTO_DEST_OPTIONS)
			break;
		__u8 *options = k->l4;
		if (k->l4 + 2 > k->end)
			return no_protocol(REASON_PASSED_UNREADABLE);
		__u64 size = (options[1] + 1) * 8;
		next = options[0];
		k->l4 += size;
		k->ip_header += size;
		settle(k->l4);
		if (size > MAX_OPTION_WORDS * 8 || k->l4 > k->end)
			return no_protocol(REASON_PASSED_UNREADABLE);
	}

	bool later = false;
	if (next == PROTO_FRAGMENT) {
		if (k->l4 + 8 > k->end)
			return no_protocol(REASON_PASSED_UNREADABLE);
		next = *(__u8 *)k->l4;
		later = ((__be16 *)k->l4)[1] & bpf_htons(FRAGMENT_OFFSET << 3);
		k->l4 += 8;
		k->ip_header += 8;
		k->flaw = REASON_FRAGMENT;
	}
	if (next == PROTO_HOP_BY_HOP || next == PROTO_DEST_OPTIONS || next == PROTO_ROUTING || next == PROTO_AUTH)
		return no_protocol(REASON_PASSED_EXTENSION_HEADER);
	return later ? later_fragment(next) : next;
}

// parse_ports takes the ports that lie so far behind k->l4. Only a packet whose
// ports are known can be ours.
STAGE bool parse_ports(struct packet *k, __u64 offset)
{
	k->ports = k->l4 + offset;
	settle(k->ports);
	if (rarely((void *)(k->ports + 1) > k->end || k->ip_header + offset + sizeof(struct ports) > k->ip_length))
		return unreadable();
	if (rarely(k->l3_offset + k->ip_length > k->length) && !k->flaw)
		k->flaw = REASON_TRUNCATED;
	return true;
}

STAGE bool parse_tcp(struct packet *k)
{
	if (!parse_ports(k, 0))
		return false;
	if (rarely(k->flaw))
		return true;
	struct tcp *tcp = (void *)k->ports;
	if (rarely((void *)(tcp + 1) > k->end || k->ip_header + sizeof(*tcp) > k->ip_length))
		k->flaw = REASON_TRUNCATED;
	else if (rarely(tcp->words < 5 << 4 || k->ip_header + (tcp->words >> 4) * 4 > k->ip_length))
		k->flaw = REASON_MALFORMED;
	else
		k->flags = tcp->flags;
	return true;
}

STAGE bool parse_icmp(struct packet *k)
{
	settle(k->l4);
	struct icmp *icmp = k->l4;
	__u64 size = sizeof(struct ipv6);

	k->icmp = true;
	k->quoted = icmp + 1;
	if (k->quoted > k->end)
		return unreadable();
	if (k->ipv6) {
		struct ipv6 *ip = k->quoted;
		if (icmp->type < 1 || icmp->type > 4)
			return false;
		if (!ipv6_header(k, ip))
			return unreadable();
		if (ip->next != PROTO_TCP)
			return false;
	} else {
		struct ipv4 *ip = k->quoted;
		if (icmp->type != 3 && icmp->type != 11 && icmp->type != 12)
			return false;
		size = ipv4_header(k, ip);
		if (!size || k->quoted + size > k->end)
			return unreadable();
		if (ip->protocol != PROTO_TCP || ip->fragment & bpf_htons(FRAGMENT_OFFSET))
			return false;
	}
	// An error goes to the sender of what it quotes, or it is not ours.
	return parse_ports(k, sizeof(*icmp) + size) && same_address(to_address(k), destination_of(k->ip, k->ipv6), k->ipv6);
}
