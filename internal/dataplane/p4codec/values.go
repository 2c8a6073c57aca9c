package p4codec

import (
	"encoding/binary"
	"net/netip"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
)

// mappedBits is the length of the prefix under which tables hold IPv4 addresses.
const mappedBits = 96

func number[T ~uint16 | ~uint32 | ~uint64](n T) p4rt.Value { return p4rt.Value{Lo: uint64(n)} }

func flag(set bool) p4rt.Value {
	if set {
		return p4rt.Value{Lo: 1}
	}
	return p4rt.Value{}
}

func mac(m [6]byte) p4rt.Value {
	var b [8]byte
	copy(b[2:], m[:])
	return number(binary.BigEndian.Uint64(b[:]))
}

func toMAC(v p4rt.Value) [6]byte {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], v.Lo)
	return [6]byte(b[2:])
}

func address(a netip.Addr) p4rt.Value {
	b := a.As16()
	return p4rt.Value{Hi: binary.BigEndian.Uint64(b[:]), Lo: binary.BigEndian.Uint64(b[8:])}
}

func toIPv6(v p4rt.Value) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], v.Hi)
	binary.BigEndian.PutUint64(b[8:], v.Lo)
	return netip.AddrFrom16(b)
}

// toAddress takes zero for no address.
func toAddress(v p4rt.Value) netip.Addr {
	if v == (p4rt.Value{}) {
		return netip.Addr{}
	}
	return toIPv6(v).Unmap()
}

func toAddrPort(address, port p4rt.Value) netip.AddrPort {
	return netip.AddrPortFrom(toAddress(address), uint16(port.Lo))
}
