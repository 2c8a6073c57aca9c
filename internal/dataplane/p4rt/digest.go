package p4rt

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// DigestList is a list of digests that are structs of up to eight fields, each
// of up to 64 bits. The generated message allocates several times for every
// field; this form is written and read without allocating.
type DigestList struct {
	DigestID  uint32
	ListID    uint64
	Timestamp int64
	Fields    int      // in each digest
	Values    []uint64 // the first digest's fields, then the second's...
}

// With this many fields at most, every length within a digest takes one byte.
const maxDigestFields = 8

// Protobuf tags: the field's number, then its wire type.
const (
	tagDigestList = 3<<3 | 2 // StreamMessageResponse.digest
	tagDigestID   = 1 << 3
	tagListID     = 2 << 3
	tagData       = 3<<3 | 2
	tagTimestamp  = 4 << 3
	tagStruct     = 5<<3 | 2 // P4Data.struct
	tagMember     = 1<<3 | 2 // P4StructLike.members
	tagBitstring  = 1<<3 | 2 // P4Data.bitstring
)

func byteLen(v uint64) int { return (bits.Len64(v|1) + 7) >> 3 }

// appendResponse appends the StreamMessageResponse that carries l.
func (l *DigestList) appendResponse(b []byte) []byte {
	var scratch [3 * (1 + binary.MaxVarintLen64)]byte
	head := appendNumber(appendNumber(scratch[:0], tagDigestID, uint64(l.DigestID)), tagListID, l.ListID)
	tail := appendNumber(head[len(head):], tagTimestamp, uint64(l.Timestamp))
	size := len(head) + len(tail) + 4*len(l.Values) + 4*len(l.Values)/max(l.Fields, 1)
	for _, v := range l.Values {
		size += byteLen(v)
	}
	b = slices.Grow(b, size+32) // for the prefix, and for the last value's eight-byte store
	b = append(protowire.AppendVarint(append(b, tagDigestList), uint64(size)), head...)

	at := len(b)
	b = b[:cap(b)]
	for rest, fields := l.Values, l.Fields; len(rest) > 0; rest = rest[fields:] {
		start := at
		at += 4
		for _, v := range rest[:fields] {
			n := byteLen(v)
			member := (*[12]byte)(b[at:])
			binary.LittleEndian.PutUint32(member[:], nested(tagMember, tagBitstring, n))
			binary.BigEndian.PutUint64(member[4:], v<<(uint(64-8*n)%64))
			at += 4 + n
		}
		binary.LittleEndian.PutUint32(b[start:], nested(tagData, tagStruct, at-start-4))
	}
	return append(b[:at], tail...)
}

// nested is the four bytes that open a message whose only field has n bytes.
func nested(outer, inner uint32, n int) uint32 {
	return outer | uint32(n+2)<<8 | inner<<16 | uint32(n)<<24
}

func appendNumber(b []byte, tag byte, v uint64) []byte {
	if v == 0 {
		return b
	}
	return protowire.AppendVarint(append(b, tag), v)
}

// parseResponse reads a StreamMessageResponse that is a digest list in the form
// that protobuf libraries write. It reports false for anything else, valid or
// not, which is left to the generated code.
func (l *DigestList) parseResponse(b []byte) bool {
	if len(b) == 0 || b[0] != tagDigestList {
		return false
	}
	list, n := protowire.ConsumeBytes(b[1:])
	if n != len(b)-1 {
		return false
	}
	*l = DigestList{Values: l.Values[:0]}
	for len(list) > 0 {
		if list[0] == tagData {
			if n = l.parseDigest(list); n == 0 {
				return false
			}
			list = list[n:]
			continue
		}
		v, n := protowire.ConsumeVarint(list[1:])
		switch {
		case n < 0:
			return false
		case list[0] == tagDigestID && v <= math.MaxUint32:
			l.DigestID = uint32(v)
		case list[0] == tagListID:
			l.ListID = v
		case list[0] == tagTimestamp:
			l.Timestamp = int64(v)
		default:
			return false
		}
		list = list[1+n:]
	}
	return true
}

// parseDigest reads the digest at the start of b, and returns its length or 0.
func (l *DigestList) parseDigest(b []byte) int {
	if len(b) < 4 {
		return 0
	}
	size := int(b[3])
	end := 4 + size
	if size > 12*maxDigestFields || end > len(b) || binary.LittleEndian.Uint32(b) != nested(tagData, tagStruct, size) {
		return 0
	}
	fields := 0
	for at := 4; at < end; fields++ {
		if end-at < 4 {
			return 0
		}
		n := int(b[at+3])
		if n < 1 || n > 8 || at+4+n > end || binary.LittleEndian.Uint32(b[at:]) != nested(tagMember, tagBitstring, n) {
			return 0
		}
		at += 4 + n
		// Eight bytes of headers precede even the first value, so this load is in range.
		l.Values = append(l.Values, binary.BigEndian.Uint64(b[at-8:])&(math.MaxUint64>>(64-8*n)))
	}
	if !l.agree(fields) {
		return 0
	}
	return end
}

// agree reports whether a digest of so many fields belongs in the list.
func (l *DigestList) agree(fields int) bool {
	if l.Fields == 0 {
		l.Fields = fields
	}
	return fields == l.Fields && fields > 0 && fields <= maxDigestFields
}

// fromMessage is the slow way to fill l, which takes any valid encoding.
func (l *DigestList) fromMessage(m *p4v1.DigestList) error {
	*l = DigestList{DigestID: m.DigestId, ListID: m.ListId, Timestamp: m.Timestamp, Values: l.Values[:0]}
	for i, data := range m.Data {
		members := data.GetStruct().GetMembers()
		if !l.agree(len(members)) {
			return fmt.Errorf("digest %d of list %d is not a struct of 1 to %d fields like the others", i, m.ListId, maxDigestFields)
		}
		for _, member := range members {
			v, err := ParseValue(member.GetBitstring(), 64)
			if err != nil {
				return fmt.Errorf("digest %d of list %d: %w", i, m.ListId, err)
			}
			l.Values = append(l.Values, v.Lo)
		}
	}
	return nil
}
