// The tables. A new process adopts them from the program that it replaces, so any
// change to their shape or meaning must raise LAYOUT, which empties the switch. A
// new feature takes a new map instead, which adopt.go makes when it is absent.

enum size {
	LAYOUT = 1,

	VIPS = 4096,
	DIPS = 65536,
	BINS = 1 << 20,
	PINS = 1 << 18,
	EXEMPTS = 4096,
	PORTS = 65536,
	FILTER_SLOTS = 65536,
	PIN_BITS = 1 << 18,

	// Long arrays are stored in blocks, which packs them and makes them quick to read.
	ECMP_BLOCK = 1024,
	COUNT_BLOCK = 16,
	TRAFFIC_BLOCK = 256,
};

// The values of pipeline.Reason.
enum reason {
	REASON_NONE,
	REASON_TRUNCATED,
	REASON_MALFORMED,
	REASON_FRAGMENT,
	REASON_VIP_CLOSED,
	REASON_SYN_RATE_LIMIT,
	REASON_NO_SERVER,
	REASON_BAD_DIP,
	REASON_NO_NEXT_HOP,
	REASON_TTL_EXPIRED,
	REASON_TOO_BIG,
	REASON_PUNT_LOST,
	REASON_NO_HEADROOM,
	REASON_PASSED_UNREADABLE,
	REASON_PASSED_FRAGMENT,
	REASON_PASSED_EXTENSION_HEADER,
	REASONS,
};

// The values of pipeline.Kind.
enum kind {
	KIND_NONE,
	KIND_SYN,
	KIND_HELD_SYN,
	KIND_SYN_ACK,
	KIND_CLIENT_FIN,
	KIND_SERVER_FIN,
	KIND_CLIENT_RST,
	KIND_SERVER_RST,
	KIND_DATA,
	KIND_HANDSHAKE,
};

#define TABLE(name, kind, key_type, value_type, size, flags) \
	struct {                                             \
		__uint(type, BPF_MAP_TYPE_##kind);           \
		__type(key, key_type);                       \
		__type(value, value_type);                   \
		__uint(max_entries, size);                   \
		__uint(map_flags, flags);                    \
	} name SEC(".maps")

// An IPv4 key is the first 8 bytes of this, which halves the work of hashing it.
struct endpoint6 {
	__u32 port; // as on the wire, in the first two bytes
	__be32 address[4];
};

struct endpoint4 {
	__u32 port;
	__be32 address;
};

// A row of the vip or the reply table. The lock makes the kernel modify a row in
// place; were it replaced, a lookup could miss both the old and the new.
struct service {
	struct bpf_spin_lock lock;
	__u32 bin_base;
	__u32 bin_count;
	__u16 vip;
	__u16 closed; // vip only
	__u16 dip;    // this and the rest: reply only
	__be16 vip_port;
	__be32 vip_address[4];
};

TABLE(vip4, HASH, struct endpoint4, struct service, VIPS, BPF_F_NO_PREALLOC);
TABLE(vip6, HASH, struct endpoint6, struct service, VIPS, BPF_F_NO_PREALLOC);
TABLE(reply4, HASH, struct endpoint4, struct service, DIPS + VIPS, BPF_F_NO_PREALLOC);
TABLE(reply6, HASH, struct endpoint6, struct service, DIPS + VIPS, BPF_F_NO_PREALLOC);

// The value is the prefix's own length, by which the process tells an exact match.
struct prefix {
	__u32 length; // counting the 32 bits of ipv6
	__u32 ipv6;
	__be32 address[4];
};

TABLE(nat_exempt, LPM_TRIE, struct prefix, __u32, EXEMPTS, BPF_F_NO_PREALLOC);

// A token bucket that holds a second's worth. A SYN costs a second, in nanoseconds.
struct meter {
	struct bpf_spin_lock lock;
	__u32 rate;
	__u64 credit;
	__u64 at;
};

TABLE(syn_meter, ARRAY, __u32, struct meter, VIPS, 0);

// A lock stands in for fetch-and-add, which needs Linux 5.12. The process reads
// under the same lock, so either it sees a SYN's number, or that SYN sees the
// hold that was written before.
struct counts {
	struct bpf_spin_lock lock;
	__u32 syns[COUNT_BLOCK];
	__u32 others[COUNT_BLOCK];
};

TABLE(bin_counts, ARRAY, __u32, struct counts, BINS / COUNT_BLOCK, 0);

// A bin is one word, which the process maps and stores atomically.
enum bin {
	BIN_DIP = 0xffff,
	BIN_HOLD = 1 << 16,
	BIN_RELEARN = 1 << 17,
	BIN_INSTALLED = 1 << 18,
};

struct bins {
	__u32 entries[ECMP_BLOCK];
};

TABLE(ecmp, ARRAY, __u32, struct bins, BINS / ECMP_BLOCK, BPF_F_MMAPABLE);

// The kernel may reuse a deleted row under a reader's feet, so a row repeats its key.
struct pin {
	struct bpf_spin_lock lock;
	__u32 dip;
	__u64 signature;
	__u64 hits;
};

TABLE(mct, HASH, __u64, struct pin, PINS, BPF_F_NO_PREALLOC);

struct shared {
	__u32 layout;
	__u32 has_cookie;
	__u64 cookie;
	__u16 token[4]; // random; see relay.h
	// A bit for each value of a signature's hash, set while a pin has that value.
	// It spares nearly every packet the search of the MCT.
	__u32 pin_bits[PIN_BITS / 32];
};

TABLE(shared, ARRAY, __u32, struct shared, 1, BPF_F_MMAPABLE);

// The agent's lease is one word, which the process maps; see lease.h. Above these
// bits it has the deadline, in nanoseconds. It is zero while there is no lease.
enum lease_bits {
	LEASE_LAPSES = 0x7fff,   // each CPU that sees the lease lapse adds one
	LEASE_WRITING = 1 << 15, // the process is writing bins or pins
	LEASE_FLAGS = LEASE_LAPSES | LEASE_WRITING,
};

TABLE(lease, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);

struct filter_slot {
	struct bpf_spin_lock lock;
	__u16 kind;
	__u16 number;
	__u64 signature;
	__u64 at;
};

TABLE(repeat_filter, ARRAY, __u32, struct filter_slot, FILTER_SLOTS, 0);

// pipeline.Mode, plus one: zero is a row that is not installed.
enum mode { MODE_NONE, MODE_NAT, MODE_NEXTHOP, MODE_VXLAN };

struct dip {
	__be32 address[4];
	__be16 l4_port;
	__u8 mode;
	__u8 ipv6;
	__u16 port;
	__u16 vlan;
	__u8 dst_mac[6];
	__u8 src_mac[6];
	__u16 has_hop;
	__u16 vip;
	__u32 vni;
	__u32 tunnel_mtu;
	__be32 tunnel_source[4];
};

TABLE(dip, ARRAY, __u32, struct dip, DIPS, 0);

enum link_flag {
	LINK_DIRECT = 1, // XDP can send a frame from it and to it; see relay.h
	LINK_FRAMES = 2, // it gives XDP real frames, never segments that wait to be cut up
};

struct port {
	__u32 ifindex;
	__u32 flags;
};

TABLE(port_by_id, ARRAY, __u32, struct port, PORTS, 0);
TABLE(link_flags, ARRAY, __u32, __u32, PORTS, 0); // by ifindex

struct traffic {
	struct {
		__u64 packets;
		__u64 bytes;
	} of[TRAFFIC_BLOCK];
};

TABLE(vip_traffic, PERCPU_ARRAY, __u32, struct traffic, VIPS / TRAFFIC_BLOCK, 0);
TABLE(dip_traffic, PERCPU_ARRAY, __u32, struct traffic, DIPS / TRAFFIC_BLOCK, 0);
TABLE(reasons, PERCPU_ARRAY, __u32, __u64, REASONS, 0);

struct event {
	__u64 signature;
	__u64 info;
};

// The process sets the size of events, in bytes, and repeats it here.
const volatile __u32 events_size;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 23);
} events SEC(".maps");

// The frame follows. Unlike the rest, this map belongs to one process.
struct punt {
	__u64 signature;
	__u32 bin;
	__u32 ifindex;
	__u32 length;
	__u16 l3_offset;
	__u16 l4_offset;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERF_EVENT_ARRAY);
	__uint(key_size, 4);
	__uint(value_size, 4);
} punts SEC(".maps");

// What prism_release returns besides XDP's actions. RELEASE_OUT has an ifindex above it.
enum release { RELEASE_HELD = 16, RELEASE_OUT, RELEASE_SHIFT = 5 };

// Filled in by the process: [n][b] is byte b's part in a CRC-32 when n bytes follow it.
const volatile __u32 crc_parts[16][256];

// For the generated Go.
const enum size *export_size;
const enum bin *export_bin;
const enum lease_bits *export_lease_bits;
const enum release *export_release;
const enum link_flag *export_link_flag;
const struct punt *export_punt;

STAGE void *row(void *table, __u32 index)
{
	return bpf_map_lookup_elem(table, &index);
}

STAGE void count_reason(enum reason reason)
{
	__u64 *packets = row(&reasons, reason);
	if (packets)
		++*packets;
}

STAGE int drop(enum reason reason)
{
	count_reason(reason);
	return XDP_DROP;
}

STAGE void count_traffic(void *table, __u32 id, __u32 bytes)
{
	struct traffic *block = row(table, id / TRAFFIC_BLOCK);
	if (block) {
		block->of[id % TRAFFIC_BLOCK].packets++;
		block->of[id % TRAFFIC_BLOCK].bytes += bytes;
	}
}
