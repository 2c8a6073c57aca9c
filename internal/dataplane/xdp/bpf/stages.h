// The stages that decide: classify, sign, admit, choose and tcp_trap.

#define SECOND 1000000000ull

// The CRC-32 of so many zero bytes.
enum { CRC_OF_6 = 0xb1c2a1a3, CRC_OF_16 = 0xecbb4b55 };

struct meta {
	const struct service *service;
	bool from_server;
	bool syn; // a client's, that opens a connection
	__u32 vip;

	__u64 signature;
	__u32 hash;
	__u32 bin;
	__u32 number;

	__u32 entry; // the bin's
	__u32 dip;
	bool pinned;
};

STAGE struct service *find_service(void *table, const __be32 *address, __be16 port, bool ipv6)
{
	struct endpoint6 key;
	key.port = port;
	copy_address(key.address, address, ipv6);
	return bpf_map_lookup_elem(table, &key);
}

STAGE bool is_exempt(const __be32 *address, bool ipv6)
{
	struct prefix key = { .length = 32 + 32 * WORDS(ipv6), .ipv6 = ipv6 };
	copy_address(key.address, address, ipv6);
	return bpf_map_lookup_elem(&nat_exempt, &key);
}

// classify: is the packet for a VIP, or a server's reply?
STAGE bool classify(const struct packet *k, struct meta *m)
{
	m->service = find_service(k->ipv6 ? (void *)&vip6 : &vip4, to_address(k), *to_port(k), k->ipv6);
	if (m->service) {
		m->vip = m->service->vip;
		m->syn = (k->flags & (SYN | ACK | RST)) == SYN;
		if (!k->released)
			count_traffic(&vip_traffic, m->vip, k->length);
		return true;
	}

	m->service = find_service(k->ipv6 ? (void *)&reply6 : &reply4, from_address(k), *from_port(k), k->ipv6);
	if (!m->service)
		return false;
	m->from_server = true;
	m->vip = m->service->vip;
	m->dip = m->service->dip;
	// Without NAT there is nothing to translate, and a flawed packet teaches nothing.
	return m->dip ? !is_exempt(to_address(k), k->ipv6) : !k->flaw;
}

// crc_word is four bytes' part in a CRC-32 when so many follow them. The parts do
// not wait for one another, as the steps of the usual loop do.
STAGE __u32 crc_word(__be32 word, int following)
{
	return crc_parts[following + 3][word & 0xff] ^ crc_parts[following + 2][word >> 8 & 0xff] ^
	       crc_parts[following + 1][word >> 16 & 0xff] ^ crc_parts[following][word >> 24];
}

// sign: the connection's signature, and its bin.
STAGE void sign(const struct packet *k, struct meta *m)
{
	const __be32 *client = m->from_server ? to_address(k) : from_address(k);
	__be16 port = m->from_server ? *to_port(k) : *from_port(k);
	__be32 folded = client[0];

	if (k->ipv6)
		folded = bpf_htonl(CRC_OF_16 ^ crc_word(client[0], 12) ^ crc_word(client[1], 8) ^
				   crc_word(client[2], 4) ^ crc_word(client[3], 0));
	m->signature = (__u64)m->vip << 48 | (__u64)bpf_ntohl(folded) << 16 | bpf_ntohs(port);
	m->hash = CRC_OF_6 ^ crc_word(folded, 2) ^ crc_parts[1][port & 0xff] ^ crc_parts[0][port >> 8];
	m->bin = m->service->bin_base + m->hash % m->service->bin_count;
}

// The functions that are not inlined serve few packets. Being global, each is
// verified once, and not for every path that leads to it.

__noinline int meter_allows(__u32 vip)
{
	struct meter *meter = row(&syn_meter, vip);
	if (!meter || !meter->rate)
		return true;

	__u64 now = bpf_ktime_get_ns();
	bpf_spin_lock(&meter->lock);
	if (now > meter->at) {
		__u64 elapsed = now - meter->at, full = meter->rate * SECOND;
		meter->credit += (elapsed < SECOND ? elapsed : SECOND) * meter->rate;
		if (meter->credit > full)
			meter->credit = full;
		meter->at = now;
	}
	bool allowed = meter->credit >= SECOND;
	if (allowed)
		meter->credit -= SECOND;
	bpf_spin_unlock(&meter->lock);
	return allowed;
}

__noinline __u32 take_number(__u32 bin, __u32 is_syn)
{
	struct counts *block = row(&bin_counts, bin / COUNT_BLOCK);
	if (!block)
		return 0;
	__u32 *count = (is_syn ? block->syns : block->others) + bin % COUNT_BLOCK;
	bpf_spin_lock(&block->lock);
	__u32 number = (*count)++;
	bpf_spin_unlock(&block->lock);
	return number;
}

// admit: a client's SYN passes the VIP's meter and takes its bin's next number,
// before the bin is read.
STAGE enum reason admit(const struct packet *k, struct meta *m)
{
	if (m->service->closed)
		return REASON_VIP_CLOSED;
	if (!k->released && !meter_allows(m->vip))
		return REASON_SYN_RATE_LIMIT;
	m->number = take_number(m->bin, true);
	return REASON_NONE;
}

// hit_pin counts a packet on its pin, if it has one, and returns the pin's DIP.
__noinline __u32 hit_pin(__u64 signature)
{
	struct pin *pin = bpf_map_lookup_elem(&mct, &signature);
	__u32 pinned_to = 0;
	if (pin) {
		bpf_spin_lock(&pin->lock);
		if (pin->signature == signature) {
			pin->hits++;
			pinned_to = pin->dip;
		}
		bpf_spin_unlock(&pin->lock);
	}
	return pinned_to;
}

// choose: the bin's server, unless a pin overrides it.
STAGE void choose(struct meta *m)
{
	struct bins *block = row(&ecmp, m->bin / ECMP_BLOCK);
	struct shared *s = row(&shared, 0);
	if (!block || !s)
		return;
	m->entry = *(volatile __u32 *)&block->entries[m->bin % ECMP_BLOCK];
	m->dip = m->entry & BIN_DIP;

	// The MCT must be read after the bin, and BPF has no barrier. The entry's top
	// bit is always zero, but no compiler or CPU can form an address without it.
	__u32 after = m->entry >> 31;
	__u32 bit = (m->hash ^ after) % PIN_BITS;
	if (rarely(s->pin_bits[bit / 32] >> bit % 32 & 1)) {
		__u32 pinned_to = hit_pin(m->signature ^ after);
		if (pinned_to) {
			m->dip = pinned_to;
			m->pinned = true;
		}
	}
}

// filter_repeats decides how a packet of a relearning bin is reported. It returns
// the kind, and above it the number of the SYN that a KIND_HANDSHAKE follows.
__noinline __u32 filter_repeats(__u64 signature, __u32 hash, __u32 kind, __u32 number)
{
	struct filter_slot *slot = row(&repeat_filter, (hash ^ signature >> 48) % FILTER_SLOTS);
	if (!slot)
		return kind;

	__u64 now = bpf_ktime_get_ns();
	bpf_spin_lock(&slot->lock);
	__u32 syn_number = slot->number;
	if (kind == KIND_DATA && slot->signature == signature && (__s64)(now - slot->at) < (__s64)SECOND) {
		if (slot->kind == KIND_SYN)
			kind = KIND_HANDSHAKE;
		else if (slot->kind == KIND_DATA)
			kind = KIND_NONE;
	}
	if (kind != KIND_NONE) {
		slot->signature = signature;
		slot->at = now;
		slot->kind = kind;
		slot->number = number & 0xfff;
	}
	bpf_spin_unlock(&slot->lock);
	return syn_number << 4 | kind;
}

// report queues an event. All but SYNs take their number here, and then number is
// the SYN's that a KIND_HANDSHAKE follows. They also leave room for the kinds that
// matter more, as pipeline.Kind.QueueRoom says.
__noinline int report(__u64 signature, __u32 kind, __u32 bin, __u32 chosen, __u32 number)
{
	if (kind > KIND_HELD_SYN) {
		__u32 own = take_number(bin, false);
		number = kind == KIND_HANDSHAKE ? number << 12 | (own & 0xfff) : own;

		__u32 room = kind < KIND_DATA ? events_size - events_size / 4 : events_size / 2;
		if (bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) + BPF_RINGBUF_HDR_SZ + sizeof(struct event) > room)
			return 0;
	}

	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e), 0);
	if (e) {
		e->signature = signature;
		e->info = (__u64)kind << 60 | (__u64)bin << 40 | (__u64)chosen << 24 | (number & 0xffffff);
		bpf_ringbuf_submit(e, BPF_RB_NO_WAKEUP);
	}
	return 0;
}

// tcp_trap: what the agent learns from a segment.
STAGE void tcp_trap_server(const struct packet *k, const struct meta *m)
{
	if (!rarely(k->flags & (SYN | FIN | RST)))
		return;
	enum kind kind = KIND_SERVER_FIN;
	if (k->flags & RST)
		kind = KIND_SERVER_RST;
	else if ((k->flags & (SYN | ACK)) == (SYN | ACK))
		kind = KIND_SYN_ACK;
	else if (!(k->flags & FIN))
		return;
	report(m->signature, kind, m->bin, m->dip, 0);
}

// tcp_trap_client also returns whether the segment is a SYN that waits for the agent.
STAGE bool tcp_trap_client(const struct packet *k, const struct meta *m)
{
	if (!rarely(k->flags & (SYN | FIN | RST) || m->entry & BIN_RELEARN))
		return false;

	// A released SYN follows its pin, also on a held bin: that is how the agent diverts it.
	bool waits = m->pinned ? !k->released : m->entry & BIN_HOLD;
	bool held = m->syn && waits && !lease_lapses(k->ctx);
	__u32 kind = KIND_NONE, number = m->number;
	if (m->syn) {
		kind = held || !m->dip ? KIND_HELD_SYN : KIND_SYN;
		if (kind == KIND_SYN && m->entry & BIN_RELEARN)
			filter_repeats(m->signature, m->hash, KIND_SYN, number);
	} else if (!m->dip) {
		return false;
	} else if (k->flags & RST) {
		kind = KIND_CLIENT_RST;
	} else if (k->flags & FIN) {
		kind = KIND_CLIENT_FIN;
	} else if (m->entry & BIN_RELEARN) {
		__u32 both = filter_repeats(m->signature, m->hash, KIND_DATA, 0);
		kind = both & 0xf;
		number = both >> 4;
	}
	if (kind != KIND_NONE)
		report(m->signature, kind, m->bin, m->dip, number);
	return held;
}

STAGE int punt(const struct packet *k, const struct meta *m)
{
	struct punt header = {
		.signature = m->signature,
		.bin = m->bin,
		.ifindex = k->ctx->ingress_ifindex,
		.length = k->length,
		.l3_offset = k->l3_offset,
		.l4_offset = k->l3_offset + k->ip_header,
	};
	if (k->released) {
		// Held again. The process has the frame, and finds the header in its place.
		void *data = (void *)(long)k->ctx->data;
		if (data + sizeof(header) <= (void *)(long)k->ctx->data_end)
			*(struct punt *)data = header;
		return RELEASE_HELD;
	}
	if (bpf_perf_event_output(k->ctx, &punts, (__u64)k->length << 32 | BPF_F_CURRENT_CPU, &header, sizeof(header)))
		return drop(REASON_PUNT_LOST);
	return XDP_DROP;
}
