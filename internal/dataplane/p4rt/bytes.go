package p4rt

import (
	"errors"
	"fmt"
	"math/bits"
)

// Value is an unsigned P4 value of up to 128 bits.
type Value struct {
	Hi, Lo uint64
}

// Bits returns the least width that holds v.
func (v Value) Bits() int {
	if v.Hi != 0 {
		return 64 + bits.Len64(v.Hi)
	}
	return bits.Len64(v.Lo)
}

// Append appends v's canonical byte string: big-endian and as short as
// possible, where zero takes one byte.
func (v Value) Append(b []byte) []byte {
	for i := max(v.Bits()-1, 0) / 8; i >= 0; i-- {
		if i >= 8 {
			b = append(b, byte(v.Hi>>(8*(i-8))))
		} else {
			b = append(b, byte(v.Lo>>(8*i)))
		}
	}
	return b
}

// ParseValue reads a byte string of any length whose value fits in width bits.
func ParseValue(b []byte, width int) (Value, error) {
	if len(b) == 0 {
		return Value{}, errors.New("the byte string is empty")
	}
	for len(b) > 1 && b[0] == 0 {
		b = b[1:]
	}
	if n := 8*(len(b)-1) + bits.Len8(b[0]); n > min(width, 128) {
		return Value{}, fmt.Errorf("a value of %d bits does not fit in %d", n, width)
	}
	var v Value
	for _, c := range b {
		v = Value{v.Hi<<8 | v.Lo>>56, v.Lo<<8 | uint64(c)}
	}
	return v, nil
}

func (v Value) trailingZeros() int {
	if v.Lo != 0 {
		return bits.TrailingZeros64(v.Lo)
	}
	return 64 + bits.TrailingZeros64(v.Hi)
}
