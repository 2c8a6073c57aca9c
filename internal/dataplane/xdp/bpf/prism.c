// The pipeline of p4/prism.p4 as an XDP program: the same stages, under the same
// names. It keeps to what Linux 5.10 has.

#include "base.h"
#include "maps.h"

#include "parse.h"
#include "lease.h"
#include "stages.h"
#include "translate.h"
#include "tunnel.h"
#include "relay.h"
#include "forward.h"

// steer takes a parsed packet through the stages. It is compiled once for each
// family, and for segments and ICMP errors apart, so k->ipv6 and k->icmp cost nothing.
STAGE int steer(struct packet *k)
{
	struct meta m = {};

	if (!classify(k, &m))
		return XDP_PASS;
	if (k->flaw)
		return drop(k->flaw);
	sign(k, &m);

	if (m.from_server) {
		if (!k->icmp)
			tcp_trap_server(k, &m);
		return forward_reply(k, &m);
	}

	if (m.syn) {
		enum reason refused = admit(k, &m);
		if (refused)
			return drop(refused);
	}
	choose(&m);
	if (!k->icmp && tcp_trap_client(k, &m))
		return punt(k, &m);
	return forward(k, &m);
}

STAGE int balance_ip(struct packet *k, bool ipv6)
{
	k->ipv6 = ipv6;
	int protocol = ipv6 ? parse_ipv6(k) : parse_ipv4(k);

	if (protocol == PROTO_TCP)
		return parse_tcp(k) ? steer(k) : XDP_PASS;
	if (protocol == (ipv6 ? PROTO_ICMPV6 : PROTO_ICMP) && !k->released)
		return parse_icmp(k) ? steer(k) : XDP_PASS;
	return XDP_PASS;
}

STAGE int balance(struct xdp_md *ctx, bool released)
{
	struct packet k = { .ctx = ctx, .released = released };
	__be16 type = parse_ethernet(&k);

	if (type == bpf_htons(ETHERTYPE_IPV4))
		return balance_ip(&k, false);
	if (type == bpf_htons(ETHERTYPE_IPV6))
		return balance_ip(&k, true);
	return XDP_PASS;
}

// The program on the ports. A later process finds it by this name.
SEC("xdp")
int prism_switch(struct xdp_md *ctx)
{
	return balance(ctx, false);
}

// Run by the process for a SYN that the agent releases. Its result is an XDP
// action, or an enum release.
SEC("xdp")
int prism_release(struct xdp_md *ctx)
{
	return balance(ctx, true);
}

// The kernel keeps some helpers for programs that may be used under the GPL.
char LICENSE[] SEC("license") = "Dual MIT/GPL";
