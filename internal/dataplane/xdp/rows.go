package xdp

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// This file converts entries to the maps' rows and back. Addresses and ports are
// stored as they are on the wire, and the program is for little-endian machines.

var (
	native  = binary.LittleEndian
	network = binary.BigEndian
)

func swap(port uint16) uint16 { return bits.ReverseBytes16(port) }

func bit[T uint8 | uint16 | uint32](set bool) T {
	if set {
		return 1
	}
	return 0
}

func toWords(a netip.Addr) (words [4]uint32) {
	b := a.AsSlice()
	for i := range len(b) / 4 {
		words[i] = native.Uint32(b[4*i:])
	}
	return words
}

func fromWords(words [4]uint32, ipv6 bool) netip.Addr {
	var b [16]byte
	for i, word := range words {
		native.PutUint32(b[4*i:], word)
	}
	if ipv6 {
		return netip.AddrFrom16(b)
	}
	return netip.AddrFrom4([4]byte(b[:4]))
}

func endpointKey(a netip.AddrPort) any {
	port, words := uint32(swap(a.Port())), toWords(a.Addr())
	if a.Addr().Is6() {
		return &prismEndpoint6{Port: port, Address: words}
	}
	return &prismEndpoint4{Port: port, Address: words[0]}
}

func (k prismEndpoint4) addrPort() netip.AddrPort {
	return netip.AddrPortFrom(fromWords([4]uint32{k.Address}, false), swap(uint16(k.Port)))
}

func (k prismEndpoint6) addrPort() netip.AddrPort {
	return netip.AddrPortFrom(fromWords(k.Address, true), swap(uint16(k.Port)))
}

func vipRow(e pipeline.VIP) *prismService {
	return &prismService{Vip: uint16(e.ID), BinBase: uint32(e.BinBase), BinCount: e.BinCount, Closed: bit[uint16](e.Closed)}
}

func (r *prismService) vip(key netip.AddrPort) pipeline.VIP {
	return pipeline.VIP{Addr: key, ID: pipeline.VIPID(r.Vip), BinBase: pipeline.BinID(r.BinBase), BinCount: r.BinCount, Closed: r.Closed != 0}
}

func replyRow(e pipeline.Return) *prismService {
	return &prismService{
		Vip: uint16(e.VIP), BinBase: uint32(e.BinBase), BinCount: e.BinCount,
		Dip: uint16(e.DIP), VipPort: swap(e.VIPAddr.Port()), VipAddress: toWords(e.VIPAddr.Addr()),
	}
}

func (r *prismService) reply(key netip.AddrPort) pipeline.Return {
	return pipeline.Return{
		From: key, VIPAddr: netip.AddrPortFrom(fromWords(r.VipAddress, key.Addr().Is6()), swap(r.VipPort)),
		VIP: pipeline.VIPID(r.Vip), DIP: pipeline.DIPID(r.Dip), BinBase: pipeline.BinID(r.BinBase), BinCount: r.BinCount,
	}
}

const familyBits = 32 // a prefix's key starts with its family

func prefixKey(p netip.Prefix) *prismPrefix {
	return &prismPrefix{Length: uint32(familyBits + p.Bits()), Ipv6: bit[uint32](p.Addr().Is6()), Address: toWords(p.Addr())}
}

func (k *prismPrefix) exempt() pipeline.Exempt {
	return pipeline.Exempt{Prefix: netip.PrefixFrom(fromWords(k.Address, k.Ipv6 != 0), int(k.Length)-familyBits)}
}

func binWord(e pipeline.Bin) uint32 {
	word := prismBin(e.DIP) | prismBinBIN_INSTALLED
	if e.Hold {
		word |= prismBinBIN_HOLD
	}
	if e.Relearn {
		word |= prismBinBIN_RELEARN
	}
	return uint32(word)
}

func (word prismBin) bin(id pipeline.BinID) pipeline.Bin {
	return pipeline.Bin{
		ID: id, DIP: pipeline.DIPID(word & prismBinBIN_DIP),
		Hold: word&prismBinBIN_HOLD != 0, Relearn: word&prismBinBIN_RELEARN != 0,
	}
}

func dipRow(e pipeline.DIP) *prismDip {
	return &prismDip{
		Mode: uint8(e.Mode) + 1, Vip: uint16(e.VIP),
		Address: toWords(e.Addr.Addr()), L4Port: swap(e.Addr.Port()), Ipv6: bit[uint8](e.Addr.Addr().Is6()),
		HasHop: bit[uint16](e.Hop.DstMAC != [6]byte{}), Port: e.Hop.Port, Vlan: e.Hop.VLAN, SrcMac: e.Hop.SrcMAC, DstMac: e.Hop.DstMAC,
		Vni: e.VNI, TunnelSource: toWords(e.TunnelSource), TunnelMtu: uint32(e.TunnelMTU),
	}
}

func (r *prismDip) installed() bool { return r.Mode != 0 }

func (r *prismDip) dip(id pipeline.DIPID) pipeline.DIP {
	e := pipeline.DIP{
		ID: id, VIP: pipeline.VIPID(r.Vip), Mode: pipeline.Mode(r.Mode - 1),
		Addr: netip.AddrPortFrom(fromWords(r.Address, r.Ipv6 != 0), swap(r.L4Port)),
		Hop:  pipeline.Hop{Port: r.Port, VLAN: r.Vlan, SrcMAC: r.SrcMac, DstMAC: r.DstMac},
	}
	if e.Mode == pipeline.VXLAN {
		e.VNI, e.TunnelSource, e.TunnelMTU = r.Vni, fromWords(r.TunnelSource, r.Ipv6 != 0), uint16(r.TunnelMtu)
	}
	return e
}
