package model

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Flags are TCP's.
type Flags uint8

// The flags that the pipeline reads.
const (
	FIN Flags = 0x01
	SYN Flags = 0x02
	RST Flags = 0x04
	ACK Flags = 0x10
)

// Segment is a TCP segment that needs no parsing. A client sends To a VIP; a
// server sends From the key of its Return entry.
type Segment struct {
	From, To netip.AddrPort
	Flags    Flags
	// Seq means nothing to the pipeline. It stays with a SYN that is held and
	// released, so that a simulator can tell whose it is.
	Seq uint32
	// Source is the pipe by which it comes.
	Source uint8
}

// Verdict is where a packet goes.
type Verdict uint8

// The verdicts.
const (
	Fixed   Verdict = iota // to the fixed pipeline, rewritten or not
	Forward                // out of a port
	Held                   // to the agent
	Drop
)

// Outcome is what the pipeline decided.
type Outcome struct {
	Verdict Verdict
	Reason  pipeline.Reason
	// DIP and Server are set for a client's packet that was sent to a server.
	DIP    pipeline.DIPID
	Server netip.AddrPort
}

// Output is what became of a frame.
type Output struct {
	Outcome
	Segment Segment // as it came in
	Port    uint16  // by which it leaves, or for Fixed by which it came
	Frame   []byte  // for Fixed and Forward
}

// Process passes a frame, which it does not change or keep, through the pipeline.
func (p *Plane) Process(now time.Duration, port uint16, frame []byte) Output {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.now = now
	return p.process(&Pass{plane: p, packet: parse(bytes.Clone(frame)), port: port})
}

func (p *Plane) releasedPass(punt pipeline.Punt) *Pass {
	s := &Pass{plane: p, packet: parse(bytes.Clone(punt.Frame)), port: punt.Port, released: true}
	s.Source = punt.Source
	return s
}

func (p *Plane) process(s *Pass) Output {
	s.begin()
	s.readBin()
	outcome := s.finish()
	out := Output{Outcome: outcome, Segment: s.Segment, Port: s.port}
	if out.Verdict == Fixed || out.Verdict == Forward {
		out.Frame = s.frame
	}
	return out
}

// Send is Process without a frame: the same stages, but nothing to rewrite.
func (p *Plane) Send(now time.Duration, segment Segment) Outcome {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.now = now
	s := Pass{plane: p, packet: bare(segment)}
	s.begin()
	s.readBin()
	return s.finish()
}

// Begin starts Send in three steps, so that writes can come between them. It
// goes as far as a SYN's number. ReadBin and then Finish must follow.
func (p *Plane) Begin(now time.Duration, segment Segment) *Pass {
	return p.start(now, &Pass{plane: p, packet: bare(segment)})
}

// BeginRelease is to Release as Begin is to Send. OnRelease is not called.
func (p *Plane) BeginRelease(now time.Duration, punt pipeline.Punt) *Pass {
	return p.start(now, p.releasedPass(punt))
}

func (p *Plane) start(now time.Duration, s *Pass) *Pass {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.now = now
	s.begin()
	return s
}

// Number returns what a client's SYN has taken from its bin's count.
func (s *Pass) Number() uint32 { return s.number }

// ReadBin looks up the ecmp table.
func (s *Pass) ReadBin() {
	s.plane.mu.Lock()
	defer s.plane.mu.Unlock()
	s.readBin()
}

// Finish looks up the MCT, reports the packet and forwards it.
func (s *Pass) Finish(now time.Duration) Outcome {
	s.plane.mu.Lock()
	defer s.plane.mu.Unlock()
	s.plane.now = now
	return s.finish()
}

// bare returns the packet that parsing the segment's Frame would, less the frame.
func bare(segment Segment) packet {
	k := packet{Segment: segment, readable: true, ipv6: segment.From.Addr().Is6(), ttl: ownTTL}
	k.ipLength = ipHeaderLen(k.ipv6) + tcpLen
	k.length = ethernetLen + k.ipLength
	return k
}

// Frame returns the shortest frame that carries the segment, without MACs.
func (s Segment) Frame() []byte {
	from, to := s.From.Addr(), s.To.Addr()
	tcp := make([]byte, tcpLen)
	be.PutUint16(tcp, s.From.Port())
	be.PutUint16(tcp[2:], s.To.Port())
	be.PutUint32(tcp[4:], s.Seq)
	tcp[12], tcp[13] = tcpLen/4<<4, byte(s.Flags)
	be.PutUint16(tcp[16:], checksum(sum(from.AsSlice())+sum(to.AsSlice())+protoTCP+tcpLen+sum(tcp)))

	frame := be.AppendUint16(make([]byte, 12), etherType(from.Is6()))
	return append(appendIP(frame, from, to, 0, protoTCP, tcpLen), tcp...)
}
