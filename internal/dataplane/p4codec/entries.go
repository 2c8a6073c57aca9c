package p4codec

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Part is how much of an entry to convert.
type Part bool

// The parts.
const (
	Key   Part = false
	Whole Part = true
)

// Encode returns the entity for an entry.
func (p *Program) Encode(entry pipeline.Entry, part Part) (*p4v1.Entity, error) {
	if limit, ok := entry.(pipeline.SYNLimit); ok {
		return p.encodeLimit(limit, part), nil
	}
	var r p4rt.Row
	table, err := p.encodeRow(entry, part, &r)
	if err != nil {
		return nil, err
	}
	return TableEntity(table.Entry(&r)), nil
}

// EncodeUpdate fills in m, which is then only fit to be sent. It may append to buf, and returns it.
func (p *Program) EncodeUpdate(u pipeline.Update, m *p4v1.Update, buf []byte) ([]byte, error) {
	m.Type = p4v1.Update_Type(u.Op)
	part := Part(u.Op != pipeline.Delete)
	if limit, ok := u.Entry.(pipeline.SYNLimit); ok {
		m.Entity = p.encodeLimit(limit, part)
		return buf, nil
	}
	var r p4rt.Row
	table, err := p.encodeRow(u.Entry, part, &r)
	if err != nil {
		return buf, err
	}
	return table.SetEntry(m, &r, buf), nil
}

func (p *Program) encodeRow(entry pipeline.Entry, part Part, r *p4rt.Row) (table *p4rt.Table, err error) {
	key := func(t *p4rt.Table, values ...p4rt.Value) {
		table = t
		copy(r.Key[:], values)
	}
	action := func(a *p4rt.Action, values ...p4rt.Value) {
		if part == Whole {
			r.Action = a
			copy(r.Params[:], values)
		}
	}
	switch e := entry.(type) {
	case pipeline.Pin:
		key(p.Pins, number(e.Sig))
		action(p.pin, number(e.DIP))
	case pipeline.Bin:
		key(p.Bins, number(e.ID))
		action(p.toDIP, number(e.DIP), flag(e.Hold), flag(e.Relearn))
	case pipeline.VIP:
		key(p.VIPs, address(e.Addr.Addr()), number(e.Addr.Port()))
		action(p.toVIP, number(e.ID), number(e.BinBase), number(e.BinCount), flag(e.Closed))
	case pipeline.Return:
		key(p.Returns, address(e.From.Addr()), number(e.From.Port()))
		action(p.fromServer, number(e.VIP), number(e.BinBase), number(e.BinCount), number(e.DIP),
			address(e.VIPAddr.Addr()), number(e.VIPAddr.Port()))
	case pipeline.DIP:
		if int(e.Mode) >= len(p.modes) {
			return nil, fmt.Errorf("DIP %d has the unknown mode %d", e.ID, e.Mode)
		}
		key(p.DIPs, number(e.ID))
		action(p.modes[e.Mode], number(e.VIP), address(e.Addr.Addr()), number(e.Addr.Port()),
			number(e.Hop.Port), number(e.Hop.VLAN), mac(e.Hop.SrcMAC), mac(e.Hop.DstMAC),
			number(e.VNI), address(e.TunnelSource), number(e.TunnelMTU))
	case pipeline.Exempt:
		if !e.Prefix.IsValid() {
			return nil, fmt.Errorf("an exemption has the prefix %v", e.Prefix)
		}
		key(p.Exempts, flag(e.Prefix.Addr().Is6()), address(e.Prefix.Masked().Addr()))
		action(p.exempt)
		if r.PrefixLen = e.Prefix.Bits(); e.Prefix.Addr().Is4() {
			r.PrefixLen += mappedBits
		}
	case pipeline.Lease:
		if p.lease == nil {
			return nil, fmt.Errorf("%w: this program has no lease", pipeline.ErrInvalid)
		}
		if int(e.Action) >= len(p.leaseActions) {
			return nil, fmt.Errorf("the lease has the unknown action %d", e.Action)
		}
		key(p.lease, p4rt.Value{})
		action(p.leaseActions[e.Action])
	default:
		return nil, fmt.Errorf("%T is not an entry", entry)
	}
	return table, nil
}

// encodeLimit allows a burst of one second's SYNs.
func (p *Program) encodeLimit(limit pipeline.SYNLimit, part Part) *p4v1.Entity {
	meter := &p4v1.MeterEntry{MeterId: p.SYNMeter.ID, Index: &p4v1.Index{Index: int64(limit.VIP)}}
	if rate := int64(limit.Rate); rate != 0 && part == Whole {
		meter.Config = &p4v1.MeterConfig{Cir: rate, Cburst: rate, Pir: rate, Pburst: rate}
	}
	return &p4v1.Entity{Entity: &p4v1.Entity_MeterEntry{MeterEntry: meter}}
}

// Table returns the table with an id. Its error, like Decode's, is a gRPC status.
func (p *Program) Table(id uint32) (*p4rt.Table, error) {
	for _, t := range p.Tables() {
		if t.ID == id {
			return t, nil
		}
	}
	if p.lease != nil && p.lease.ID == id {
		return p.lease, nil
	}
	return nil, status.Errorf(codes.InvalidArgument, "%d is not a table's id", id)
}

// Decode is the inverse of Encode.
func (p *Program) Decode(entity *p4v1.Entity, part Part) (pipeline.Entry, error) {
	switch e := entity.GetEntity().(type) {
	case *p4v1.Entity_TableEntry:
		return p.DecodeEntry(e.TableEntry, part)
	case *p4v1.Entity_MeterEntry:
		return p.decodeLimit(e.MeterEntry)
	case nil:
		if len(entity.ProtoReflect().GetUnknown()) == 0 {
			return nil, status.Error(codes.InvalidArgument, "the entity is empty")
		}
	}
	return nil, status.Error(codes.Unimplemented, "that kind of entity is not supported")
}

// DecodeEntry is Decode for a table entry.
func (p *Program) DecodeEntry(e *p4v1.TableEntry, part Part) (pipeline.Entry, error) {
	table, err := p.Table(e.GetTableId())
	if err != nil {
		return nil, err
	}
	var r p4rt.Row
	if err := table.ParseKey(e, &r); err != nil {
		return nil, err
	}
	if part == Whole {
		if err := table.ParseAction(e, &r); err != nil {
			return nil, err
		}
	}
	k, v := &r.Key, &r.Params
	switch table {
	case p.Pins:
		return pipeline.Pin{Sig: pipeline.Signature(k[0].Lo), DIP: pipeline.DIPID(v[0].Lo)}, nil
	case p.Bins:
		return pipeline.Bin{ID: pipeline.BinID(k[0].Lo), DIP: pipeline.DIPID(v[0].Lo), Hold: v[1].Lo == 1, Relearn: v[2].Lo == 1}, nil
	case p.VIPs:
		return pipeline.VIP{
			Addr: toAddrPort(k[0], k[1]),
			ID:   pipeline.VIPID(v[0].Lo), BinBase: pipeline.BinID(v[1].Lo), BinCount: uint32(v[2].Lo), Closed: v[3].Lo == 1,
		}, nil
	case p.Returns:
		return pipeline.Return{
			From: toAddrPort(k[0], k[1]),
			VIP:  pipeline.VIPID(v[0].Lo), BinBase: pipeline.BinID(v[1].Lo), BinCount: uint32(v[2].Lo),
			DIP: pipeline.DIPID(v[3].Lo), VIPAddr: toAddrPort(v[4], v[5]),
		}, nil
	case p.DIPs:
		dip := pipeline.DIP{
			ID: pipeline.DIPID(k[0].Lo), VIP: pipeline.VIPID(v[0].Lo), Addr: toAddrPort(v[1], v[2]),
			Hop: pipeline.Hop{Port: uint16(v[3].Lo), VLAN: uint16(v[4].Lo), SrcMAC: toMAC(v[5]), DstMAC: toMAC(v[6])},
			VNI: uint32(v[7].Lo), TunnelSource: toAddress(v[8]), TunnelMTU: uint16(v[9].Lo),
		}
		for mode, action := range p.modes {
			if action == r.Action {
				dip.Mode = pipeline.Mode(mode)
			}
		}
		return dip, nil
	case p.lease:
		if k[0].Lo != 0 {
			return nil, status.Error(codes.InvalidArgument, "the lease's only row is 0")
		}
		// A key alone has no action.
		return pipeline.Lease{Action: pipeline.LeaseAction(max(slices.Index(p.leaseActions[:], r.Action), 0))}, nil
	default:
		return decodeExempt(k[0].Lo == 1, toIPv6(k[1]), r.PrefixLen)
	}
}

func decodeExempt(ipv6 bool, addr netip.Addr, bits int) (pipeline.Entry, error) {
	if ipv6 {
		return pipeline.Exempt{Prefix: netip.PrefixFrom(addr, bits)}, nil
	}
	if !addr.Is4In6() {
		return nil, status.Errorf(codes.InvalidArgument, "the IPv4 exemption %v/%d is not within ::ffff:0:0/96", addr, bits)
	}
	return pipeline.Exempt{Prefix: netip.PrefixFrom(addr.Unmap(), bits-mappedBits)}, nil
}

func (p *Program) decodeLimit(m *p4v1.MeterEntry) (pipeline.Entry, error) {
	if m.MeterId != p.SYNMeter.ID {
		return nil, status.Errorf(codes.InvalidArgument, "%d is not a meter's id", m.MeterId)
	}
	if m.Index == nil {
		return nil, status.Error(codes.Unimplemented, "a meter's cells are taken one at a time")
	}
	if err := CheckIndex(p.SYNMeter, m.Index.Index); err != nil {
		return nil, err
	}
	rate := m.Config.GetCir()
	if m.Config != nil && (rate < 1 || rate > math.MaxUint32) {
		return nil, status.Errorf(codes.InvalidArgument, "the committed rate %d is not from 1 to %d", rate, uint32(math.MaxUint32))
	}
	return pipeline.SYNLimit{VIP: pipeline.VIPID(m.Index.Index), Rate: uint32(rate)}, nil
}

// CheckIndex returns the status for an index that an array does not have.
func CheckIndex(a p4rt.Array, index int64) error {
	if index < 0 {
		return status.Errorf(codes.InvalidArgument, "the index %d is negative", index)
	}
	if index >= int64(a.Size) {
		return status.Errorf(codes.OutOfRange, "the index %d is not below %d", index, a.Size)
	}
	return nil
}
