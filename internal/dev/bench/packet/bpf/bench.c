// What the packet benchmark runs besides Prism's program: a source of packets,
// and a balancer of the usual kind to compare with.

#include <linux/bpf.h>
#include <linux/ip.h>
#include <linux/tcp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAP(name, kind, key_type, value_type, size) \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_##kind);  \
		__type(key, key_type);              \
		__type(value, value_type);          \
		__uint(max_entries, size);          \
	} name SEC(".maps")

// The kernel gives a repeated program its own output again. So source restores
// the end that NAT rewrites, and makes the client the next flow's.
struct source {
	__u32 next, flows;
	__u32 client_address_at, client_port_at;
	__u32 service_address_at, service_port_at;
	__be32 service_address; // its last four bytes
	__u32 service_port;
};

MAP(sources, ARRAY, __u32, struct source, 1);
MAP(subject, PROG_ARRAY, __u32, __u32, 1);

#define PUT(type, offset, value)                        \
	({                                              \
		type *field = data + ((offset) & 0x7f); \
		if ((void *)(field + 1) > end)          \
			return XDP_ABORTED;             \
		*field = (value);                       \
	})

SEC("xdp")
int source(struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	__u32 zero = 0;
	struct source *s = bpf_map_lookup_elem(&sources, &zero);
	if (!s)
		return XDP_ABORTED;
	// Multiplying by an odd number scatters the flows, and keeps them distinct.
	__u32 client = s->next * 0x9e3779b1;
	s->next = s->next + 1 < s->flows ? s->next + 1 : 0;
	PUT(__be32, s->client_address_at, bpf_htonl(client));
	PUT(__be16, s->client_port_at, bpf_htons(client >> 9));
	PUT(__be32, s->service_address_at, s->service_address);
	PUT(__be16, s->service_port_at, s->service_port);
	bpf_tail_call(ctx, &subject, 0);
	return XDP_ABORTED;
}

// With this as the subject, the run measures what is to be subtracted.
SEC("xdp")
int nothing(struct xdp_md *ctx)
{
	return XDP_PASS;
}

// The baseline: IPv4 NAT to a server that a hash ring picks for a new flow, and
// that an LRU table remembers. It counts what Prism counts.

enum { RING = 65537, SERVERS = 4096 };

struct end {
	__be32 address;
	__u32 port;
};

struct flow {
	__be32 src, dst;
	__be16 src_port, dst_port;
};

struct count {
	__u64 packets, bytes;
};

MAP(lru_vips, HASH, struct end, __u32, 4096);
MAP(lru_flows, LRU_HASH, struct flow, __u32, 2000000);
MAP(lru_ring, ARRAY, __u32, __u32, RING);
MAP(lru_servers, ARRAY, __u32, struct end, SERVERS);
MAP(lru_counts, PERCPU_ARRAY, __u32, struct count, 2 * SERVERS);

static __always_inline void count(__u32 index, __u32 bytes)
{
	struct count *c = bpf_map_lookup_elem(&lru_counts, &index);
	if (c) {
		c->packets++;
		c->bytes += bytes;
	}
}

static __always_inline void adjust(__sum16 *checksum, __u64 change)
{
	change += (__u16) ~*checksum;
	change = (change >> 16) + (change & 0xffff);
	change = (change >> 16) + (change & 0xffff);
	*checksum = ~((change >> 16) + change);
}

SEC("xdp")
int lru_balancer(struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	struct iphdr *ip = data + 14;
	struct tcphdr *tcp = (void *)(ip + 1);
	if ((void *)(tcp + 1) > end || ((__be16 *)ip)[-1] != bpf_htons(0x0800) || ip->ihl != 5 || ip->protocol != 6 ||
	    ip->frag_off & bpf_htons(0x3fff))
		return XDP_PASS;
	struct end vip = { ip->daddr, tcp->dest };
	__u32 *vip_id = bpf_map_lookup_elem(&lru_vips, &vip);
	if (!vip_id)
		return XDP_PASS;
	count(SERVERS + *vip_id, end - data);

	struct flow flow = { ip->saddr, ip->daddr, tcp->source, tcp->dest };
	__u32 *id = tcp->syn ? 0 : bpf_map_lookup_elem(&lru_flows, &flow);
	if (!id) {
		__u32 slot = (flow.src ^ flow.src_port) * 0x85ebca6b % RING;
		if (!(id = bpf_map_lookup_elem(&lru_ring, &slot)))
			return XDP_DROP;
		bpf_map_update_elem(&lru_flows, &flow, id, BPF_ANY);
		count(0, 0); // new flows
	}
	struct end *server = bpf_map_lookup_elem(&lru_servers, id);
	if (!server)
		return XDP_DROP;
	count(*id, end - data);

	__u64 change = (__u64)~ip->daddr + server->address;
	adjust(&ip->check, change);
	adjust(&tcp->check, change + (__u16)~tcp->dest + server->port);
	ip->daddr = server->address;
	tcp->dest = server->port;
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
