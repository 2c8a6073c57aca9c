// forward: to the chosen server, by its mode.
//
// too_big and reframe move the frame's ends, so nothing may use a packet pointer
// that it had before calling them.

STAGE bool is_direct(__u32 ifindex)
{
	__u32 *direct = row(&direct_ifindex, ifindex);
	return direct && *direct;
}

// send hands the frame to a port, directly if it can, and otherwise through the relay.
STAGE int send(const struct packet *k, const struct meta *m, const struct port *out)
{
	if (k->released)
		return out->ifindex << RELEASE_SHIFT | RELEASE_OUT;
	if (out->direct && is_direct(k->ctx->ingress_ifindex))
		return bpf_redirect(out->ifindex, 0);
	return leave_note(k->ctx, TASK_HOP, m->dip);
}

// too_big turns a segment that does not fit the tunnel into the ICMP error that
// tells its sender so.
static __noinline int too_big(struct xdp_md *ctx, __u32 ipv6, __u32 ip_header, __u32 mtu, __u32 released)
{
	bool relayed = !released && !is_direct(ctx->ingress_ifindex);
	if (!(ipv6 ? put_too_big(ctx, true, ip_header, mtu, relayed) : put_too_big(ctx, false, ip_header, mtu, relayed)))
		return XDP_DROP;
	return relayed ? leave_note(ctx, TASK_BACK, 0) : XDP_TX;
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
	if (rarely(mode == MODE_VXLAN && k->ip_length > inner_mtu(d))) {
		count_reason(REASON_TOO_BIG);
		// No error is sent about an error.
		return k->icmp ? XDP_DROP : too_big(k->ctx, k->ipv6, k->ip_header, inner_mtu(d), k->released);
	}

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
	return d->ipv6 ? XDP_PASS : leave_note(k->ctx, TASK_ROUTE, 0);
}
