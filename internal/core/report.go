package core

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/core/planner"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Status is a copy of what the balancer knows, without the single connections.
type Status struct {
	Entries     int // in the SCT
	MaxEntries  int // zero is no limit
	Pins        int // MCT entries that override a bin
	Tests       int // MCT entries that only count packets
	PinCapacity int
	Totals      Totals
	Unavailable []string    // the features that the target lacks
	WriteError  string      // the latest write that the target refused
	VIPs        []VIPStatus // sorted by name
}

// Totals count up from the Balancer's creation.
type Totals struct {
	Events       uint64
	LostEvents   uint64 // numbers that were handed out and not seen in time
	Opened       uint64 // entries added to the SCT
	Refused      uint64 // connections that the SCT had no room for
	Cut          uint64 // entries dropped for a failure, a deadline or by force
	Pinned       uint64 // pins written
	BinsMoved    uint64
	HeldSYNs     uint64
	DroppedSYNs  uint64 // held SYNs that were given up
	DivertedSYNs uint64
	Lapses       uint64 // times that SYNs went on without the agent
	WriteErrors  uint64
	Removed      [NumReasons]uint64 // entries
	// HoldTimes[i] counts the SYNs held for at least i ms and less than i+1,
	// from Punt to release. The last takes all longer ones.
	HoldTimes [128]uint64
}

// The parts' types that reports use.
type (
	// VIPState says how far the target matches a VIP's configuration.
	VIPState = planner.VIPState
	// DIPState says what a server is given.
	DIPState = planner.DIPState
	// UpdateStatus describes a VIP's latest change of bins.
	UpdateStatus = planner.Update
	// Forecast is what a configuration would do to one VIP.
	Forecast = planner.Forecast
	// State is where a connection stands in its life.
	State = tracker.State
)

// Their values.
const (
	VIPActive, VIPUpdating, VIPWaiting, VIPError = planner.VIPActive, planner.VIPUpdating, planner.VIPWaiting, planner.VIPError

	DIPActive, DIPDraining, DIPDrained = planner.DIPActive, planner.DIPDraining, planner.DIPDrained
	DIPFailed, DIPDown                 = planner.DIPFailed, planner.DIPDown

	HalfOpen, Active, HalfClosed = tracker.HalfOpen, tracker.Active, tracker.HalfClosed
	OnlyFIN, UnderTest, Closing  = tracker.OnlyFIN, tracker.UnderTest, tracker.Closing
	NumStates                    = tracker.NumStates
)

// VIPStatus is one VIP's part of a Status.
type VIPStatus struct {
	// Config is what is in force, which is not a change that was refused. A VIP
	// known only from the target's tables is named after its address.
	Config config.VIP
	ID     pipeline.VIPID // zero until it has a place in the target
	State  VIPState
	Reason string
	// Deleted is set while a VIP that has left the configuration drains.
	Deleted bool
	// Serving says that a new connection would reach a server.
	Serving bool
	// Connections counts entries in every state, as States does one by one.
	Connections    int
	States         [NumStates]int
	IncompleteBins int
	// RelearnLeft is how long the incomplete bins still wait, if no more is lost.
	RelearnLeft  time.Duration
	MeanLifetime time.Duration
	LongLived    bool
	Update       UpdateStatus
	DIPs         []DIPStatus // sorted by name
}

// DIPStatus is one server's part of a VIPStatus.
type DIPStatus struct {
	// Name is unique within the VIP. While a server drains under an address that
	// its row no longer has, it is "<name>@<address>".
	Name        string
	ID          pipeline.DIPID // zero while it has no place in the target
	Addr        netip.AddrPort
	Weight      int
	State       DIPState
	Reason      string
	Deleted     bool // its row is gone
	Bins        int  // that send it new connections
	Connections int
	Pinned      int
	// DrainLeft is how long its drain still takes, if no further packet comes.
	DrainLeft time.Duration
	// Unanswered says that a SYN has timed out since the server's last reply was seen.
	Unanswered bool
}

// Connection is an entry of the SCT.
type Connection struct {
	VIP string
	Sig pipeline.Signature
	// Client has no address for an IPv6 VIP, whose signatures hold only a hash of it.
	Client netip.AddrPort
	Bin    int // among the VIP's
	DIP    string
	State  State
	// Age is the time since the entry opened, closed or last proved alive.
	Age time.Duration
	// Pinned and PinnedFor describe its pin, if it has one.
	Pinned    bool
	PinnedFor time.Duration
}

// Cursor is a place in a listing of connections. The zero Cursor is the start.
type Cursor struct {
	bin int
	at  sct.Cursor
}

// BinStatus describes one bin.
type BinStatus struct {
	Index       int
	ID          pipeline.BinID
	DIP         string
	MovingTo    string // empty unless it is to move
	Connections int
	Pinned      int
	Incomplete  bool // it is untracked
	Diverted    bool
	Relearning  bool
	RelearnLeft time.Duration
}
