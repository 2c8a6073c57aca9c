// forward: to the chosen server, by its mode.
//
// too_big and reframe move the frame's ends, so nothing may use a packet pointer
// that it had before calling them.

STAGE bool came_by(const struct xdp_md *ctx, enum link_flag flag)
{
	__u32 *flags = row(&link_flags, ctx->ingress_ifindex);
	return flags && *flags & flag;
}

// send hands the frame to a port, directly if it can, and otherwise through the relay.
STAGE int send(const struct packet *k, const struct meta *m, const struct port *out)
{
	if (k->released)
		return out->ifindex << RELEASE_SHIFT | RELEASE_OUT;
	if (out->flags & LINK_DIRECT && came_by(k->ctx, LINK_DIRECT))
		return bpf_redirect(out->ifindex, 0);
	return pass_to_relay(k->ctx, TASK_HOP, m->dip);
}

// too_big turns a segment that does not fit into the ICMP error that
// tells its sender so.
static __noinline int too_big(struct xdp_md *ctx, __u32 ipv6, __u32 ip_header, __u32 mtu, __u32 released)
{
	bool relayed = !released && !came_by(ctx, LINK_DIRECT);
	if (!(ipv6 ? put_too_big(ctx, true, ip_header, mtu, relayed) : put_too_big(ctx, false, ip_header, mtu, relayed)))
		return XDP_DROP;
	return relayed ? pass_to_relay(ctx, TASK_BACK, 0) : XDP_TX;
}

// route_mtu returns the MTU of the kernel's route to an address, if a packet of
// the length exceeds it. Before Linux 5.12 the kernel does not say, and it is zero.
static __noinline __u32 route_mtu(struct xdp_md *ctx, __u32 ipv6, const __be32 *to, __u32 length)
{
	struct bpf_fib_lookup way = { .ifindex = ctx->ingress_ifindex, .l4_protocol = PROTO_TCP, .tot_len = length };
	way.family = ipv6 ? FAMILY_IPV6 : FAMILY_IPV4;
	copy_address(way.ipv6_dst, to, true);
	if (!came_by(ctx, LINK_FRAMES) || bpf_fib_lookup(ctx, &way, sizeof(way), 0) != BPF_FIB_LKUP_RET_FRAG_NEEDED)
		return 0;
	return way.mtu_result < length ? way.mtu_result : 0;
}

// exceeded_mtu has no stage in the P4 program. Linux, as the fixed pipeline, would
// address its error about a reply to the VIP, and quote a request as translated,
// without passing either through a port. So the error is made here, beforehand.
STAGE __u32 exceeded_mtu(const struct packet *k, const __be32 *to)
{
	if (k->icmp || k->released || k->ip_length <= (k->ipv6 ? 1280 : 576) ||
	    (!k->ipv6 && !(((struct ipv4 *)k->ip)->fragment & bpf_htons(DONT_FRAGMENT))))
		return 0;
	__be32 address[4] = {};
	copy_address(address, to, k->ipv6);
	return route_mtu(k->ctx, k->ipv6, address, k->ip_length);
}

STAGE int refuse(const struct packet *k, __u32 mtu)
{
	count_reason(REASON_TOO_BIG);
	// No error is sent about an error.
	return k->icmp ? XDP_DROP : too_big(k->ctx, k->ipv6, k->ip_header, mtu, k->released);
}

STAGE int forward_reply(const struct packet *k, const struct meta *m)
{
	__u32 mtu = exceeded_mtu(k, to_address(k));
	if (rarely(mtu))
		return refuse(k, mtu);
	if (m->dip)
		translate(k, false, m->service->vip_address, m->service->vip_port);
	return XDP_PASS;
}

// reframe gives the packet the headers that go in front of it, where they differ
// in length from those it came with. about is a struct inner.
static __noinline int reframe(struct xdp_md *ctx, __u32 id, __u64 about)
{
	struct inner inner;
	__builtin_memcpy(&inner, &about, sizeof(inner));
	const struct dip *d = row(&dip, id);
	struct link link;
	if (!d || !get_link(ctx, &link))
		return false;

	int growth = -link_length(&link);
	if (d->has_hop) {
		link.macs = *(struct macs *)d->dst_mac;
		link.tagged = d->vlan;
		link.tag = bpf_htons(d->vlan);
	}
	bool tunnel = d->mode == MODE_VXLAN, ipv6 = tunnel ? d->ipv6 : inner.ipv6;
	growth += link_length(&link) + (tunnel ? IP_LEN(ipv6) + sizeof(struct tunnel) : 0);
	if (bpf_xdp_adjust_head(ctx, -growth))
		return false;

	void *ip = put_link(ctx, &link, ipv6);
	if (!ip || !tunnel)
		return ip != 0;
	return ipv6 ? encapsulate(ctx, ip, d, true, inner) : encapsulate(ctx, ip, d, false, inner);
}

STAGE __u64 describe(const struct packet *k, const struct meta *m)
{
	__u8 tos = k->ipv6 ? bpf_ntohs(*(__be16 *)k->ip) >> 4 : ((struct ipv4 *)k->ip)->tos;
	struct inner inner = { .hash = m->hash, .length = k->ip_length, .tos = tos, .ipv6 = k->ipv6 };
	__u64 about;
	__builtin_memcpy(&about, &inner, sizeof(about));
	return about;
}

STAGE int forward(const struct packet *k, const struct meta *m)
{
	if (rarely(!m->dip))
		return drop(REASON_NO_SERVER);
	const struct dip *d = row(&dip, m->dip);
	if (rarely(!d))
		return drop(REASON_BAD_DIP);
	enum mode mode = d->mode;
	if (rarely(mode == MODE_NONE || (mode == MODE_NAT && d->ipv6 != k->ipv6)))
		return drop(REASON_BAD_DIP);

	const struct port *out = 0;
	if (d->has_hop) {
		out = row(&port_by_id, d->port);
		if (rarely(!out || !out->ifindex))
			return drop(REASON_NO_NEXT_HOP);
	} else if (rarely(mode == MODE_NEXTHOP)) {
		return drop(REASON_NO_NEXT_HOP);
	}

	// Without a hop or a tunnel, the fixed pipeline steps the TTL.
	bool is_hop = out || mode == MODE_VXLAN;
	__u8 *ttl = k->ipv6 ? &((struct ipv6 *)k->ip)->ttl : &((struct ipv4 *)k->ip)->ttl;
	if (rarely(is_hop && *ttl <= 1))
		return drop(REASON_TTL_EXPIRED);
	if (rarely(mode == MODE_VXLAN && k->ip_length > inner_mtu(d)))
		return refuse(k, inner_mtu(d));
	__u32 mtu = is_hop ? 0 : exceeded_mtu(k, d->address);
	if (rarely(mtu))
		return refuse(k, mtu);

	count_traffic(&dip_traffic, m->dip, k->length);
	if (is_hop) {
		--*ttl;
		if (!k->ipv6)
			adjust(&((struct ipv4 *)k->ip)->checksum, bpf_htons(0xfeff));
	}
	if (mode == MODE_NAT) {
		translate(k, true, d->address, d->l4_port);
		if (!out)
			return XDP_PASS;
	}

	if (mode != MODE_VXLAN && !d->vlan && k->l3_offset == ETHERNET_LEN)
		*(struct macs *)k->data = *(struct macs *)d->dst_mac;
	else if (!reframe(k->ctx, m->dip, describe(k, m)))
		return drop(REASON_NO_HEADROOM);
	if (out)
		return send(k, m, out);
	// Linux refuses to forward IPv4 that bears one of its own addresses, as a
	// tunnel's source is. The relay routes that instead.
	return d->ipv6 ? XDP_PASS : pass_to_relay(k->ctx, TASK_ROUTE, 0);
}
