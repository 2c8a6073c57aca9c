package model

// One's complement arithmetic (RFC 1071 and 1624), over an even number of bytes.

func sum(b []byte) (total uint32) {
	for i := 0; i < len(b); i += 2 {
		total += uint32(be.Uint16(b[i:]))
	}
	return total
}

func checksum(sum uint32) uint16 {
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum>>16 + sum)
}

// replace overwrites a field, and returns the change to a sum that covers it.
func replace(field, value []byte) (change uint32) {
	change = uint32(len(field)/2)*0xffff - sum(field) + sum(value)
	copy(field, value)
	return change
}

// adjust applies a change to the checksum that field starts with.
func adjust(field []byte, change uint32) {
	be.PutUint16(field, checksum(uint32(^be.Uint16(field))+change))
}

func sealIPv4(header []byte) {
	be.PutUint16(header[10:], 0)
	be.PutUint16(header[10:], checksum(sum(header)))
}
