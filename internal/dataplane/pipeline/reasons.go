package pipeline

// Reason is why a packet was not balanced, and its index in the reasons counter.
type Reason uint8

// The reasons. Zero is none.
const (
	Truncated    Reason = iota + 1 // shorter than its headers say
	Malformed                      // TCP's data offset cannot be right
	Fragment                       // the first fragment of a segment
	VIPClosed                      // a SYN to a VIP that takes no new connections
	SYNRateLimit                   // a SYN beyond the VIP's meter
	NoServer                       // the bin has no server, and no pin claims the packet
	BadDIP                         // the server's entry is missing, or of the wrong family for NAT
	NoNextHop                      // nexthop mode without a hop, or a hop whose port is absent
	TTLExpired
	TooBig     // for the tunnel or the route; the sender is told by ICMP
	PuntLost   // a held SYN for which there was no room on the way to the agent
	NoHeadroom // the driver left no room for another header

	// The rest are counted, but not dropped: they may be anybody's.

	PassedUnreadable      // the headers end, or make no sense, before the ports
	PassedFragment        // a later fragment of a TCP segment
	PassedExtensionHeader // IPv6 headers that the parser does not follow

	// Reasons is the size of the counter.
	Reasons
)

var reasonNames = [Reasons]string{
	"none", "truncated", "malformed", "fragment", "vip_closed", "syn_rate_limit", "no_server", "bad_dip",
	"no_next_hop", "ttl_expired", "too_big", "punt_lost", "no_headroom",
	"passed_unreadable", "passed_fragment", "passed_extension_header",
}

// String returns the reason's key in Counters.Reasons.
func (r Reason) String() string {
	if r >= Reasons {
		return "unknown"
	}
	return reasonNames[r]
}

// Drops reports whether a packet that is counted under r goes no further.
func (r Reason) Drops() bool { return r > 0 && r < PassedUnreadable }
