package pipeline

import "time"

// LeaseTime is how long a target goes on holding SYNs for an agent that it does not hear from.
const LeaseTime = time.Second

// Lease is the agent's claim on held SYNs. It is only ever modified, and a
// Snapshot leaves it out. Without a lease, a SYN on a hold or a pin always waits.
//
// A lease runs for LeaseTime from its latest write, or from that of any Bin or
// Pin. After that, a SYN that would wait follows the tables as they stand, and the
// lease has lapsed. The agent's pending decisions may be wrong for that connection,
// so every write of a Bin or a Pin then fails with ErrLapsed, and so does LeaseRenew.
type Lease struct {
	Action LeaseAction
}

// LeaseAction is what a write of the Lease does.
type LeaseAction uint8

// The actions.
const (
	LeaseRenew       LeaseAction = iota // start the lease, or extend it
	LeaseAcknowledge                    // end a lapse, drop the SYNs still queued for the agent, and renew
	LeaseEnd                            // do without a lease, for an agent that knows of none
)

func (Lease) entry() {}

// Features says what a target can do beyond the first release's program.
type Features struct {
	// Divert says that a released SYN which hits a pin passes its bin's hold.
	Divert bool
	// Lease says that the target takes a Lease.
	Lease bool
}
