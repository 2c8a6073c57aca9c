package packet

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/prism-lb/prism/internal/dev/bench/packet/bpfrun"
	"github.com/prism-lb/prism/internal/dev/model"
)

var network = binary.BigEndian

const (
	xdpPass = 2

	ipv4TCP = 14 + 20 // the offset of TCP's header
	ipv6TCP = 14 + 40
)

// traffic is segments between a service and the clients of flows first, first+1
// and so on, round and round.
type traffic struct {
	service      netip.AddrPort
	first, flows uint32
	flags        model.Flags
	reply        bool
}

// segment returns the nth of them, as bpf/bench.c makes it.
func (t traffic) segment(n int) model.Segment {
	f := ipv4
	if t.service.Addr().Is6() {
		f = ipv6
	}
	client := uint32((uint64(t.first)+uint64(n))%uint64(t.flows)) * 0x9e3779b1
	s := model.Segment{From: f.end(client, uint16(client>>9)), To: t.service, Flags: t.flags}
	if t.reply {
		s.From, s.To = s.To, s.From
	}
	return s
}

// wireEnd is an end as the programs hold it: the last four bytes of its address
// and its port, in the order of the wire.
func wireEnd(a netip.AddrPort) benchEnd {
	b := a.Addr().As16()
	return benchEnd{Address: binary.LittleEndian.Uint32(b[12:]), Port: uint32(bits.ReverseBytes16(a.Port()))}
}

// source runs a program on made-up traffic.
type source struct{ benchObjects }

func newSource(withBaseline bool) (*source, error) {
	spec, err := loadBench()
	if err != nil {
		return nil, err
	}
	if !withBaseline {
		spec.Maps[benchMapLruFlows].MaxEntries = 1
	}
	s := new(source)
	if err := spec.LoadAndAssign(&s.benchObjects, nil); err != nil {
		return nil, fmt.Errorf("load the benchmark's programs: %w", err)
	}
	return s, nil
}

// run returns the time for a packet, and the last frame that came out.
func (s *source) run(subject *ebpf.Program, t traffic, packets int) (ns float64, last []byte, err error) {
	tcp, size := uint32(ipv4TCP), uint32(4)
	if t.service.Addr().Is6() {
		tcp, size = ipv6TCP, 16
	}
	service := wireEnd(t.service)
	set := benchSource{
		Next: t.first, Flows: t.flows, ServiceAddress: service.Address, ServicePort: service.Port,
		ClientAddressAt: tcp - size - 4, ClientPortAt: tcp, ServiceAddressAt: tcp - 4, ServicePortAt: tcp + 2,
	}
	if t.reply {
		set.ClientAddressAt, set.ServiceAddressAt = set.ServiceAddressAt, set.ClientAddressAt
		set.ClientPortAt, set.ServicePortAt = set.ServicePortAt, set.ClientPortAt
	}
	if err := s.Subject.Put(uint32(0), subject); err != nil {
		return 0, nil, err
	}
	if err := s.Sources.Put(uint32(0), &set); err != nil {
		return 0, nil, err
	}

	verdict, last, took, err := bpfrun.Repeat(s.Source, t.segment(0).Frame(), uint32(packets))
	if err == nil && verdict != xdpPass {
		err = fmt.Errorf("the program's verdict was %d", verdict)
	}
	return float64(took) / float64(packets), last, err
}
