// Package pipeline is the P4 program's tables and events as Go types. The core,
// the driver and both data planes speak them.
package pipeline

import (
	"iter"
	"net/netip"
)

// VIPID names a VIP in the data plane. Zero is never used.
type VIPID uint16

// DIPID names one server of one VIP in the data plane. Zero is no server.
type DIPID uint16

// BinID is a bin's index among the bins of all VIPs.
type BinID uint32

// MaxBins is the number of bins that an event can name.
const MaxBins = 1 << 20

// Mode is how the dip table forwards.
type Mode uint8

// The forwarding modes.
const (
	NAT Mode = iota
	NextHop
	VXLAN
)

// Entry is a row of one of the tables: a VIP, SYNLimit, Return, Exempt, Bin,
// Pin, DIP or Lease, by value. All are comparable.
type Entry interface{ entry() }

// VIP steers what clients send to Addr, its key.
type VIP struct {
	Addr     netip.AddrPort
	ID       VIPID
	BinBase  BinID
	BinCount uint32
	// Closed drops SYNs, and counts them, before they take a number.
	Closed bool
}

// SYNLimit sets a VIP's meter. It is only ever modified, and a Snapshot leaves it out.
type SYNLimit struct {
	VIP  VIPID
	Rate uint32 // SYNs a second, and the largest burst; 0 is no limit
}

// Return recognises what servers send from From, its key. Under NAT that is a
// server's address, and the source is rewritten to VIPAddr. In the other modes
// From is VIPAddr itself, DIP is zero, and the packet is only learned from.
type Return struct {
	From     netip.AddrPort
	VIPAddr  netip.AddrPort
	VIP      VIPID
	DIP      DIPID
	BinBase  BinID
	BinCount uint32
}

// Exempt keeps packets to Prefix, its key, away from the Return entries of NAT servers.
type Exempt struct {
	Prefix netip.Prefix
}

// Bin is a row of the ecmp table, keyed by ID.
type Bin struct {
	ID  BinID
	DIP DIPID // zero drops what no pin claims
	// Hold sends the bin's SYNs to the agent, but for released ones that hit a pin.
	Hold bool
	// Relearn reports the bin's ordinary packets too.
	Relearn bool
}

// Pin is a row of the migrated_connection table (the MCT), keyed by Sig. It
// counts the client's packets. With a DIP it overrides the bin and sends SYNs
// to the agent; with DIP zero it only counts, which is the keep-alive test.
type Pin struct {
	Sig Signature
	DIP DIPID
}

// Hop is the first hop towards a server. The zero Hop leaves the routing to
// the fixed pipeline, which NextHop mode cannot do. So does any without a DstMAC.
type Hop struct {
	Port   uint16 // P4 port number
	VLAN   uint16 // 802.1Q tag to send, or zero for none
	SrcMAC [6]byte
	DstMAC [6]byte
}

// DIP is a row of the dip table, keyed by ID. VIP and Addr read back in every
// mode, so that an agent without its state can tell whose entry it is.
type DIP struct {
	ID   DIPID
	VIP  VIPID
	Mode Mode
	Addr netip.AddrPort
	Hop  Hop
	// For VXLAN only. TunnelSource is of Addr's family.
	VNI          uint32
	TunnelSource netip.Addr
	// TunnelMTU is the longest outer packet, or zero for DefaultTunnelMTU. The
	// sender of a segment that would not fit is told so by ICMP.
	TunnelMTU uint16
}

// What VXLAN mode sends. The server's VXLAN device must have TunnelServerMAC.
const (
	VXLANPort        = 4789
	DefaultTunnelMTU = 1500
	TunnelServerMAC  = "02:50:52:49:53:4d"

	minTunnelMTU = 576
)

func (VIP) entry()      {}
func (SYNLimit) entry() {}
func (Return) entry()   {}
func (Exempt) entry()   {}
func (Bin) entry()      {}
func (Pin) entry()      {}
func (DIP) entry()      {}

// Op is what an Update does.
type Op uint8

// The operations, as in P4Runtime.
const (
	Insert Op = iota + 1
	Modify
	Delete
)

// Update is one write. A Delete needs only the entry's key.
type Update struct {
	Op    Op
	Entry Entry
}

// Capacity is the size of a target's tables. Ids run from 1 to below VIPs and
// DIPs, and bins from 0 to below Bins.
type Capacity struct {
	VIPs, DIPs, Bins, Pins, Exempts int
}

// Snapshot is everything in a target's tables.
type Snapshot struct {
	Capacity Capacity
	Features Features
	// Sources is how many parts of the target number events on their own. Zero is one.
	Sources int

	VIPs    []VIP
	Returns []Return
	Exempts []Exempt
	Bins    []Bin
	Pins    []Pin
	DIPs    []DIP
}

// Add appends an entry to its table.
func (s *Snapshot) Add(entry Entry) {
	switch e := entry.(type) {
	case VIP:
		s.VIPs = append(s.VIPs, e)
	case Return:
		s.Returns = append(s.Returns, e)
	case Exempt:
		s.Exempts = append(s.Exempts, e)
	case Bin:
		s.Bins = append(s.Bins, e)
	case Pin:
		s.Pins = append(s.Pins, e)
	case DIP:
		s.DIPs = append(s.DIPs, e)
	}
}

// Collect returns a snapshot of some entries, with no Capacity.
func Collect(entries iter.Seq[Entry]) (s Snapshot) {
	for e := range entries {
		s.Add(e)
	}
	return s
}
