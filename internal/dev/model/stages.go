package model

import (
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// side is whose packet it is. An ICMP error on its way to a server is steered
// like a client's packet.
type side uint8

const (
	nobody side = iota
	client
	server
)

// Pass is one packet's way through the stages.
type Pass struct {
	plane *Plane
	packet
	port     uint16
	released bool

	side     side
	vip      pipeline.VIPID
	binBase  pipeline.BinID
	binCount uint32
	vipAddr  netip.AddrPort // of a server's packet
	closed   bool
	syn      bool // a client's, that opens a connection

	sig    pipeline.Signature
	hash   uint32
	bin    pipeline.BinID
	number uint32

	dip                   pipeline.DIPID
	hold, relearn, pinned bool
}

// live reports whether the packet is ours, and not yet dropped.
func (s *Pass) live() bool { return s.side != nobody && s.reason == 0 }

func (s *Pass) begin() {
	if s.readable {
		s.classify()
	}
	if s.live() {
		s.sign()
		if s.syn {
			s.admit()
		}
	}
}

func (s *Pass) finish() (out Outcome) {
	if s.live() {
		s.readPin()
		switch held := !s.icmp && s.tcpTrap(); {
		case held:
			out.Verdict = Held
		case s.reason != 0:
		case s.side == client:
			out = s.forward()
		case s.dip != 0 && s.frame != nil:
			s.translate(s.vipAddr)
		}
	}
	if out.Reason = s.reason; s.reason != 0 {
		s.plane.reasons[s.reason]++
		if s.reason.Drops() && out.Verdict != Forward {
			out.Verdict = Drop
		}
	}
	return out
}

func (s *Pass) classify() {
	p := s.plane
	if v, ok := p.vips[s.To]; ok {
		s.side, s.vip, s.binBase, s.binCount, s.closed = client, v.ID, v.BinBase, v.BinCount, v.Closed
		s.syn = !s.icmp && s.Flags&(SYN|ACK|RST) == SYN
		if !s.released {
			s.count(&p.perVIP.at(int(v.ID)).traffic)
		}
	} else if r, ok := p.returns[s.From]; ok {
		if r.DIP != 0 && p.exempt(s.To.Addr()) || r.DIP == 0 && s.flaw != 0 {
			return
		}
		s.side, s.vip, s.binBase, s.binCount, s.dip, s.vipAddr = server, r.VIP, r.BinBase, r.BinCount, r.DIP, r.VIPAddr
	}
	if s.side != nobody {
		s.reason = s.flaw
	}
}

func (p *Plane) exempt(addr netip.Addr) bool {
	for prefix := range p.exempts {
		if prefix.Contains(addr) {
			return true
		}
	}
	return false
}

func (s *Pass) count(t *pipeline.Traffic) {
	t.Packets++
	t.Bytes += uint64(s.length)
}

func (s *Pass) sign() {
	end := s.From
	if s.side == server {
		end = s.To
	}
	s.sig = pipeline.Sign(s.vip, end)
	s.hash = s.sig.Hash()
	s.bin = s.binBase + pipeline.BinID(s.hash%s.binCount)
}

func (s *Pass) admit() {
	switch p := s.plane; {
	case s.closed:
		s.reason = pipeline.VIPClosed
	case !s.released && !p.perVIP.at(int(s.vip)).meter.take(p.now):
		s.reason = pipeline.SYNRateLimit
	default:
		count := p.count(s.bin, s.Source)
		s.number = count.SYNs
		count.SYNs++
	}
}

// meter is a token bucket that holds a second's worth. A SYN costs time.Second.
type meter struct {
	rate   uint32
	credit uint64
	at     time.Duration
}

func newMeter(rate uint32) meter { return meter{rate: rate, credit: uint64(rate) * 1e9} }

func (m *meter) take(now time.Duration) bool {
	if m.rate == 0 {
		return true
	}
	elapsed := min(max(now-m.at, 0), time.Second)
	m.credit, m.at = min(m.credit+uint64(elapsed)*uint64(m.rate), uint64(m.rate)*1e9), now
	if m.credit < 1e9 {
		return false
	}
	m.credit -= 1e9
	return true
}

// readBin and readPin are the choose stage.
func (s *Pass) readBin() {
	if s.live() && s.side == client {
		e := &s.plane.bins.at(int(s.bin)).entry
		s.dip, s.hold, s.relearn = e.DIP, e.Hold, e.Relearn
	}
}

func (s *Pass) readPin() {
	if s.side != client {
		return
	}
	if row, ok := s.plane.pins[s.sig]; ok {
		row.hits++
		s.plane.pins[s.sig] = row
		if row.dip != 0 {
			s.dip, s.pinned = row.dip, true
		}
	}
}

func (s *Pass) waitsForAgent() bool {
	if s.pinned {
		return !s.released || s.hold && s.plane.options.FirstRelease
	}
	return s.hold
}

func (s *Pass) tcpTrap() (held bool) {
	p := s.plane
	held = s.syn && s.waitsForAgent() && !p.lease.lapses(p.now)
	kind := s.kind(held)
	var synNumber uint32
	if s.relearn && (kind == pipeline.SYN || kind == pipeline.Data) {
		kind, synNumber = s.repeatFilter(kind)
	}
	if kind == 0 {
		return false
	}
	if !s.syn {
		count := p.count(s.bin, s.Source)
		s.number = count.Others
		count.Others++
	}
	number := s.number & (1<<pipeline.NumberBits - 1)
	if kind == pipeline.Handshake {
		const half = 1<<pipeline.HandshakeBits - 1
		number = synNumber&half<<pipeline.HandshakeBits | number&half
	}
	p.report(pipeline.Event{Sig: s.sig, Bin: s.bin, Number: number, DIP: s.dip, Kind: kind, Source: s.Source})

	if held {
		frame := s.frame
		if frame == nil {
			frame = s.Frame()
		}
		if held = p.punt(pipeline.Punt{Sig: s.sig, Bin: s.bin, Port: s.port, Source: s.Source, Frame: frame}); !held {
			s.reason = pipeline.PuntLost
		}
	}
	return held
}

func (s *Pass) kind(held bool) pipeline.Kind {
	if s.side == server {
		switch {
		case s.Flags&RST != 0:
			return pipeline.ServerRST
		case s.Flags&(SYN|ACK) == SYN|ACK:
			return pipeline.SYNACK
		case s.Flags&FIN != 0:
			return pipeline.ServerFIN
		}
		return 0
	}
	switch {
	case s.syn && (held || s.dip == 0):
		return pipeline.HeldSYN
	case s.syn:
		return pipeline.SYN
	case s.dip == 0:
	case s.Flags&RST != 0:
		return pipeline.ClientRST
	case s.Flags&FIN != 0:
		return pipeline.ClientFIN
	case s.relearn:
		return pipeline.Data
	}
	return 0
}

// filterSlot remembers a signature's latest report for a second.
type filterSlot struct {
	sig    pipeline.Signature
	at     time.Duration
	kind   pipeline.Kind
	number uint32
}

func (s *Pass) repeatFilter(kind pipeline.Kind) (_ pipeline.Kind, synNumber uint32) {
	p, index := s.plane, uint16(s.hash)^uint16(s.vip)
	slot := p.filter[index]
	if kind == pipeline.Data && slot.sig == s.sig && p.now-slot.at < time.Second {
		switch slot.kind {
		case pipeline.SYN:
			kind = pipeline.Handshake
		case pipeline.Data:
			return 0, 0
		}
	}
	p.filter[index] = filterSlot{s.sig, p.now, kind, s.number}
	return kind, slot.number
}
