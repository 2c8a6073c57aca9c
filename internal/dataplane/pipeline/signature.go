package pipeline

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net/netip"
)

// Signature names a connection: the VIP's id (16 bits), the client's IPv4
// address or the CRC-32 of its IPv6 address (32), and the client's port (16).
type Signature uint64

const clientMask = 1<<48 - 1

// Sign returns the signature of a client's connection to a VIP.
func Sign(vip VIPID, client netip.AddrPort) Signature {
	var folded uint32
	if addr := client.Addr(); addr.Is4() {
		b := addr.As4()
		folded = binary.BigEndian.Uint32(b[:])
	} else {
		b := addr.As16()
		folded = crc32.ChecksumIEEE(b[:])
	}
	return Join(vip, uint64(folded)<<16|uint64(client.Port()))
}

// Join is the inverse of Signature.VIP and Signature.Client.
func Join(vip VIPID, client uint64) Signature {
	return Signature(uint64(vip)<<48 | client&clientMask)
}

// VIP returns the id of the connection's VIP.
func (s Signature) VIP() VIPID { return VIPID(s >> 48) }

// Client returns the low six bytes, which tell one VIP's connections apart.
func (s Signature) Client() uint64 { return uint64(s) & clientMask }

// AddrPort returns the client of a connection to an IPv4 VIP.
func (s Signature) AddrPort() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{byte(s >> 40), byte(s >> 32), byte(s >> 24), byte(s >> 16)}), uint16(s))
}

// Bin returns the connection's bin among count bins that start at base.
func (s Signature) Bin(base BinID, count uint32) BinID { return base + BinID(s.Hash()%count) }

// Hash is the CRC-32 of Client. The VIP's id is left out, so that two switches agree.
func (s Signature) Hash() uint32 {
	crc := ^uint32(0)
	for shift := 40; shift >= 0; shift -= 8 {
		crc = crc32.IEEETable[byte(crc)^byte(s>>shift)] ^ crc>>8
	}
	return ^crc
}

func (s Signature) String() string { return fmt.Sprintf("%016x", uint64(s)) }
