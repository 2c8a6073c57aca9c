package pipeline

// Kind is what an Event reports.
type Kind uint8

// The kinds of event. SYN and HeldSYN take their number from the bin's count
// of SYNs; every other kind takes it from the bin's count of other events.
const (
	SYN     Kind = iota + 1 // a client's SYN, forwarded to DIP
	HeldSYN                 // a client's SYN that was not forwarded: punted, or its bin has no server
	SYNACK                  // a server's SYN-ACK
	ClientFIN
	ServerFIN
	ClientRST
	ServerRST
	// Data is any other packet from a client to a relearning bin. A signature's
	// repeats may be left out for up to RepeatFilterSeconds after a report.
	Data
	// Handshake replaces Data for the first packet that follows a SYN forwarded
	// by a relearning bin, if the filter still remembers that SYN. The packet
	// after it is reported as Data. See Event.HandshakeNumbers.
	Handshake
)

// QueueRoom returns how much of a queue of the given size events of this kind may
// fill. A lost SYN leaves a connection unknown, so no other event may crowd one out.
func (k Kind) QueueRoom(size int) int {
	switch {
	case k <= HeldSYN:
		return size
	case k < Data:
		return size - size/4
	}
	return size / 2
}

// RepeatFilterSeconds bounds how long after a Data report its repeats are left out.
const RepeatFilterSeconds = 1.05

// The widths of an event's number, and of each half of a Handshake's.
const (
	NumberBits    = 24
	HandshakeBits = 12
)

// Event is one digest.
type Event struct {
	Sig Signature
	Bin BinID
	// Number is the low NumberBits of the bin's count before this event.
	Number uint32
	// DIP is the server really chosen. For a server's packet it is the Return entry's.
	DIP  DIPID
	Kind Kind
	// Source is the switch or pipe that numbered the event. It is not part of the digest.
	Source uint8
}

// HandshakeNumbers splits a Handshake's number into the low HandshakeBits of
// its own and of the SYN's that it follows.
func (e *Event) HandshakeNumbers() (own, syn uint32) {
	return e.Number & (1<<HandshakeBits - 1), e.Number >> HandshakeBits
}

// Info packs all but the signature into the digest's second field:
// kind (4 bits), bin (20), DIP (16), number (24).
func (e *Event) Info() uint64 {
	return uint64(e.Kind)<<60 | uint64(e.Bin)<<40 | uint64(e.DIP)<<24 | uint64(e.Number)
}

// Unpack sets the event from a digest's two fields. It works in place, because a
// copy of fields just stored stalls the CPU.
func (e *Event) Unpack(sig, info uint64) {
	e.Sig, e.Kind, e.Bin = Signature(sig), Kind(info>>60), BinID(info>>40&(MaxBins-1))
	e.DIP, e.Number = DIPID(info>>24), uint32(info&(1<<NumberBits-1))
}

// BinCount is how many numbers a bin has handed out. An event that the data
// plane has no room to report still takes its number. Counts never go back
// while the pipeline stays loaded, and may wrap at 32 bits.
type BinCount struct {
	SYNs, Others uint32
}

// Punt is a SYN that met a hold or a pin. Sent back as it is, it passes the
// pipeline again as if from Port, without the meter. If it hits a pin it
// follows that, also on a held bin; otherwise a hold stops it again.
type Punt struct {
	Sig  Signature
	Bin  BinID
	Port uint16
	// Source is the switch or pipe that held it.
	Source uint8
	Frame  []byte
}
