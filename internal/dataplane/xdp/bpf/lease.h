// The agent's lease: once it has run out, SYNs no longer wait for the agent.
//
// A lapsing SYN and a write of a bin or a pin must never both go through. Linux 5.10
// gives a program no barrier and no compare-and-swap, so both sides work on one word,
// whose changes every CPU sees in the same order:
//
// - The process starts a write by a compare-and-swap that finds no lapse, extends the
//   deadline and sets LEASE_WRITING.
// - The program adds a lapse, reads the word again, and lets the SYN pass only if the
//   process has not changed it meanwhile.
//
// If the process came first, the SYN is held, and the lapse that was added all the
// same costs the agent one needless acknowledgement.

// process_lives sends the process an empty message. The kernel takes the process's
// buffers out of punts when it dies.
STAGE bool process_lives(struct xdp_md *ctx)
{
	enum { NO_BUFFER = -2 }; // ENOENT
	__u32 nothing = 0;
	return bpf_perf_event_output(ctx, &punts, BPF_F_CURRENT_CPU, &nothing, sizeof(nothing)) != NO_BUFFER;
}

// lease_lapses reports whether a SYN that would wait for the agent goes on instead.
__noinline int lease_lapses(struct xdp_md *ctx)
{
	volatile __u64 *word = row(&lease, 0);
	if (!word)
		return false;
	__u64 before = *word, deadline = before & ~(__u64)LEASE_FLAGS;
	if (!deadline || bpf_ktime_get_ns() <= deadline)
		return false;
	// A process that has stalled in a write may yet finish it.
	if (before & LEASE_WRITING && process_lives(ctx))
		return false;
	if (before & LEASE_LAPSES)
		return true;

	__sync_fetch_and_add(word, 1);
	__u64 after = *word;
	return after & LEASE_LAPSES && (after & ~(__u64)LEASE_LAPSES) == before;
}
