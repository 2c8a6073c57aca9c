// Two tc programs do what XDP cannot.
//
// XDP can redirect only to a driver that has XDP, and to a veth only if its far
// end has; and it forgets that a checksum was left to hardware. On such ports XDP
// passes the frame, and prism_relay, on tc's ingress, sends it on.

// This header takes the place of the frame's MAC addresses, since not every driver and
// kernel has XDP metadata. The token tells it from anything that a stranger sends.
struct relay_header {
	__u16 token[3];
	__u16 task;
	__u16 dip;
	__u16 unused;
};

enum task {
	TASK_HOP,   // to the next hop of the header's DIP
	TASK_BACK,  // back out of this port; the MAC addresses are behind the packet
	TASK_ROUTE, // by the kernel's routes
};

STAGE int pass_to_relay(const struct xdp_md *ctx, enum task task, __u16 id)
{
	const struct shared *s = row(&shared, 0);
	struct relay_header *header = (void *)(long)ctx->data;
	if (!s || (void *)(header + 1) > (void *)(long)ctx->data_end)
		return XDP_DROP;
	*header = (struct relay_header){ .token = { s->token[0], s->token[1], s->token[2] }, .task = task, .dip = id };
	return XDP_PASS;
}

STAGE int relay_to_hop(struct __sk_buff *skb, __u16 id)
{
	const struct dip *d = row(&dip, id);
	const struct port *out = d && d->has_hop ? row(&port_by_id, d->port) : 0;
	if (!out || bpf_skb_store_bytes(skb, 0, d->dst_mac, sizeof(struct macs), 0))
		return TC_ACT_SHOT;
	// A tag that came beside the frame was hidden from XDP, which meant to replace it.
	if (skb->vlan_present && (!d->vlan || skb->protocol == bpf_htons(ETHERTYPE_VLAN)))
		bpf_skb_vlan_pop(skb);
	return bpf_redirect(out->ifindex, 0);
}

STAGE int relay_back(struct __sk_buff *skb)
{
	struct macs macs;
	__u32 length = skb->len - sizeof(macs);
	if (bpf_skb_load_bytes(skb, length, &macs, sizeof(macs)) || bpf_skb_store_bytes(skb, 0, &macs, sizeof(macs), 0))
		return TC_ACT_SHOT;
	bpf_skb_change_tail(skb, length, 0); // if they stay, they are padding
	return bpf_redirect(skb->ifindex, 0);
}

STAGE int relay_by_route(struct __sk_buff *skb)
{
	struct ipv4 ip;
	if (bpf_skb_vlan_pop(skb) || bpf_skb_load_bytes(skb, ETHERNET_LEN, &ip, sizeof(ip)))
		return TC_ACT_SHOT;
	struct bpf_fib_lookup way = {
		.family = FAMILY_IPV4,
		.ifindex = skb->ifindex,
		.l4_protocol = ip.protocol,
		.ipv4_src = ip.src,
		.ipv4_dst = ip.dst,
	};
	int found = bpf_fib_lookup(skb, &way, sizeof(way), 0);
	if (found == BPF_FIB_LKUP_RET_SUCCESS || found == BPF_FIB_LKUP_RET_NO_NEIGH)
		return bpf_redirect_neigh(way.ifindex, 0, 0, 0);
	count_reason(REASON_NO_NEXT_HOP);
	return TC_ACT_SHOT;
}

SEC("tc")
int prism_relay(struct __sk_buff *skb)
{
	const struct shared *s = row(&shared, 0);
	const struct relay_header *header = (void *)(long)skb->data;
	if (!s || (void *)(header + 1) > (void *)(long)skb->data_end ||
	    (header->token[0] ^ s->token[0]) | (header->token[1] ^ s->token[1]) | (header->token[2] ^ s->token[2]))
		return TC_ACT_UNSPEC;
	if (header->task == TASK_HOP)
		return relay_to_hop(skb, header->dip);
	return header->task == TASK_BACK ? relay_back(skb) : relay_by_route(skb);
}

// The process runs prism_inject on a released SYN. It sends it out of the port
// cb[0] or, if cb[1] is set, gives it to the kernel as if from there.
SEC("tc")
int prism_inject(struct __sk_buff *skb)
{
	return bpf_clone_redirect(skb, skb->cb[0], skb->cb[1] ? BPF_F_INGRESS : 0);
}
