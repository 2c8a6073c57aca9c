// Package p4codec maps the types of package pipeline to P4Runtime entities and
// back, for both ends of the connection.
package p4codec

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/p4"
)

// DigestFields is the number of fields in an event's digest: the two arguments
// of pipeline.Event.Unpack.
const DigestFields = 2

// Program is Prism's P4 program as one P4Info numbers it.
type Program struct {
	VIPs, Returns, Exempts, Bins, Pins, DIPs *p4rt.Table

	VIPTraffic, DIPTraffic, BinSYNs, BinOthers, Reasons, SYNMeter p4rt.Array

	Digest uint32

	Features pipeline.Features

	toVIP, fromServer, exempt, toDIP, pin *p4rt.Action
	modes                                 [3]*p4rt.Action // by pipeline.Mode
	packetIn, packetOut                   p4rt.Header

	lease        *p4rt.Table // nil without Features.Lease
	leaseActions [len(leaseActions)]*p4rt.Action
}

// New finds the program in a P4Info. Its error names all that is missing or
// has another shape.
func New(info *p4config.P4Info) (*Program, error) {
	field := func(name string, width int) p4rt.Field { return p4rt.Field{Name: name, Width: width} }
	var (
		address, l4Port   = field("address", 128), field("l4_port", 16)
		vipID, dipID      = field("vip_id", 16), field("dip_id", 16)
		binBase, binCount = field("bin_base", 20), field("bin_count", 32)
		signature, bin    = field("signature", 64), field("bin", 32)
		port              = field("port", 16)

		server = []p4rt.Field{vipID, address, l4Port, port, field("vlan", 12), field("src_mac", 48), field("dst_mac", 48)}
		tunnel = []p4rt.Field{field("vni", 24), field("tunnel_source", 128), field("tunnel_mtu", 16)}
	)
	s, p := p4rt.NewSchema(info), new(Program)

	p.VIPs = s.Table("vip", address, l4Port)
	p.toVIP = s.Action(p.VIPs, "to_vip", vipID, binBase, binCount, field("closed", 1))

	p.Returns = s.Table("reply", address, l4Port)
	p.fromServer = s.Action(p.Returns, "from_server", vipID, binBase, binCount, dipID, field("vip_address", 128), field("vip_port", 16))

	p.Exempts = s.Table("nat_exempt", field("ipv6", 1), p4rt.Field{Name: "address", Width: 128, LPM: true})
	p.exempt = s.Action(p.Exempts, "exempt")

	p.Bins = s.Table("ecmp", bin)
	p.toDIP = s.Action(p.Bins, "to_dip", dipID, field("hold", 1), field("relearn", 1))

	p.Pins = s.Table("migrated_connection", signature)
	p.pin = s.Action(p.Pins, "pin", dipID)
	s.DirectCounter(p.Pins)

	p.DIPs = s.Table("dip", dipID)
	p.modes[pipeline.NAT] = s.Action(p.DIPs, "nat", server...)
	p.modes[pipeline.NextHop] = s.Action(p.DIPs, "nexthop", server...)
	p.modes[pipeline.VXLAN] = s.Action(p.DIPs, "vxlan", slices.Concat(server, tunnel)...)

	p.VIPTraffic, p.DIPTraffic = s.Counter("vip_traffic"), s.Counter("dip_traffic")
	p.BinSYNs, p.BinOthers = s.Counter("bin_syns"), s.Counter("bin_others")
	p.Reasons, p.SYNMeter = s.Counter("reasons"), s.Meter("syn_meter")

	p.Digest = s.Digest("event_t", signature, field("info", 64))
	p.packetIn = s.Header("packet_in", signature, bin, port)
	p.packetOut = s.Header("packet_out", port, field("released", 8))
	if err := s.Err(); err != nil {
		return nil, err
	}
	p.findFeatures(info)
	return p, nil
}

// Tables lists the program's tables, but for the lease, which cannot be read.
func (p *Program) Tables() []*p4rt.Table {
	return []*p4rt.Table{p.VIPs, p.Returns, p.Exempts, p.Bins, p.Pins, p.DIPs}
}

// Capacity is what every table and array that an id indexes has room for.
func (p *Program) Capacity() pipeline.Capacity {
	const ids = 1 << 16
	return pipeline.Capacity{
		VIPs:    min(p.VIPs.Size, p.VIPTraffic.Size, p.SYNMeter.Size, ids),
		DIPs:    min(p.DIPs.Size, p.DIPTraffic.Size, ids),
		Bins:    min(p.Bins.Size, p.BinSYNs.Size, p.BinOthers.Size, pipeline.MaxBins),
		Pins:    p.Pins.Size,
		Exempts: p.Exempts.Size,
	}
}

// Embedded returns a copy of the compiled pipeline. Its cookie is a hash of it.
func Embedded() (*p4v1.ForwardingPipelineConfig, error) {
	info, encoded, device := new(p4config.P4Info), p4.P4Info(), p4.BMv2JSON()
	if err := proto.Unmarshal(encoded, info); err != nil {
		return nil, fmt.Errorf("embedded P4Info: %w", err)
	}
	sum := sha256.Sum256(slices.Concat(encoded, device))
	return &p4v1.ForwardingPipelineConfig{
		P4Info:         info,
		P4DeviceConfig: device,
		Cookie:         &p4v1.ForwardingPipelineConfig_Cookie{Cookie: binary.BigEndian.Uint64(sum[:])},
	}, nil
}

// Resize makes a P4Info of the program state another capacity.
func Resize(info *p4config.P4Info, c pipeline.Capacity) error {
	p, err := New(info)
	if err != nil {
		return err
	}
	sizes := map[uint32]int{
		p.VIPs.ID: c.VIPs, p.VIPTraffic.ID: c.VIPs, p.SYNMeter.ID: c.VIPs,
		p.DIPs.ID: c.DIPs, p.DIPTraffic.ID: c.DIPs, p.Returns.ID: c.VIPs + c.DIPs,
		p.Bins.ID: c.Bins, p.BinSYNs.ID: c.Bins, p.BinOthers.ID: c.Bins,
		p.Pins.ID: c.Pins, p.Exempts.ID: c.Exempts,
	}
	resize := func(of *p4config.Preamble, size *int64) {
		if n, ok := sizes[of.GetId()]; ok {
			*size = int64(n)
		}
	}
	for _, table := range info.Tables {
		resize(table.Preamble, &table.Size)
	}
	for _, counter := range info.Counters {
		resize(counter.Preamble, &counter.Size)
	}
	for _, meter := range info.Meters {
		resize(meter.Preamble, &meter.Size)
	}
	return nil
}

// SameIDs reports whether two programs encode alike everything that both have.
func (p *Program) SameIDs(other *Program) bool {
	if p.lease != nil && other.lease != nil && !p.lease.SameIDs(other.lease) {
		return false
	}
	arrays := func(p *Program) [7]uint32 {
		return [...]uint32{p.VIPTraffic.ID, p.DIPTraffic.ID, p.BinSYNs.ID, p.BinOthers.ID, p.Reasons.ID, p.SYNMeter.ID, p.Digest}
	}
	return arrays(p) == arrays(other) && slices.EqualFunc(p.Tables(), other.Tables(), (*p4rt.Table).SameIDs) &&
		slices.Equal(p.packetIn, other.packetIn) && slices.Equal(p.packetOut, other.packetOut)
}
