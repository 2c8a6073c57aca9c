// translate, and what it has to know of checksum offload.

enum { SUM_CHUNK = 512, MAX_SUMMED = 19 * SUM_CHUNK };

// sum_of returns the sum of the bytes at start, of which there are fewer than
// MAX_SUMMED. Each piece's place follows from the length alone, so that the
// verifier need not try every way to make a length up.
static __noinline __u64 sum_of(void *start, void *end, __u64 length)
{
	__u64 sum = 0;
#pragma unroll
	for (int size = SUM_CHUNK / 2; size > 0; size /= 2) {
		void *piece = start + (length & 0x3fff & -2 * size);
		settle(piece);
		if (!(length & size) || piece + size > end)
			continue;
		if (size > 2)
			sum += (__u32)bpf_csum_diff(0, 0, piece, size, 0);
		else
			sum += size == 2 ? *(__u16 *)piece : *(__u8 *)piece;
	}
	for (__u64 at = 0; at < MAX_SUMMED - SUM_CHUNK && start + at + SUM_CHUNK <= end; at += SUM_CHUNK) {
		__u64 left = length - at;
		settle(left);
		if (left < SUM_CHUNK)
			break;
		sum += (__u32)bpf_csum_diff(0, 0, start + at, SUM_CHUNK, 0);
	}
	return sum;
}

// A veth passes on segments whose checksum the sender has left to hardware. The
// field then holds the pseudo-header's sum, and is adjusted in another way. XDP is
// not told of this. One finished checksum in 65,536 has the same value, so those
// that look unfinished are verified; what is longer than any MTU cannot be finished.
STAGE bool is_unfinished(const struct packet *k, const struct tcp *tcp)
{
	__u32 length = k->ip_length - k->ip_header;
	__u64 pseudo = sum_words(source_of(k->ip, k->ipv6), 2 * WORDS(k->ipv6)) + bpf_htons(PROTO_TCP) + bpf_htons(length);
	if (!rarely(fold(pseudo) == tcp->checksum) || k->released)
		return false;
	return length >= MAX_SUMMED || fold(pseudo + sum_of((void *)tcp, k->end, length)) != 0xffff;
}

// translate: stateless NAT. The server's end of the connection becomes address
// and port: the destination of a client's packet, and the source of a server's.
// In a quoted segment it is the other way round.
STAGE void translate(const struct packet *k, bool to_server, const __be32 *address, __be16 port)
{
	__be32 *old = to_server ? to_address(k) : from_address(k);
	__be16 *old_port = to_server ? to_port(k) : from_port(k);
	__be32 *outer = to_server ? destination_of(k->ip, k->ipv6) : source_of(k->ip, k->ipv6);
	struct tcp *tcp = (void *)k->ports;

	int words = WORDS(k->ipv6);
	__u64 address_change = words * 0xffffffffull - sum_words(old, words) + sum_words(address, words);
	__u64 port_change = (__u16) ~*old_port + port;
	// An error from a router on the way keeps that router's address.
	bool both = !k->icmp || same_address(old, outer, k->ipv6);
	bool unfinished = !k->icmp && is_unfinished(k, tcp);

	*old_port = port;
	copy_address(old, address, k->ipv6);
	if (k->icmp && both)
		copy_address(outer, address, k->ipv6);
	if (!k->ipv6 && both)
		adjust(&((struct ipv4 *)k->ip)->checksum, address_change);

	// The quoted segment's own checksum is left alone, as RFC 5508 allows.
	struct icmp *icmp = k->l4;
	if (unfinished) {
		tcp->checksum = fold(tcp->checksum + address_change);
	} else if (!k->icmp) {
		adjust(&tcp->checksum, address_change + port_change);
	} else if (k->ipv6) {
		adjust(&icmp->checksum, (both ? 2 : 1) * address_change + port_change);
	} else {
		// In ICMP's sum, the quoted header's checksum cancels its address.
		adjust(&((struct ipv4 *)k->quoted)->checksum, address_change);
		adjust(&icmp->checksum, port_change);
	}
}
