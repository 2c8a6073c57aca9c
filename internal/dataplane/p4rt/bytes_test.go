package p4rt

import (
	"encoding/hex"
	"testing"
)

func TestByteStrings(t *testing.T) {
	for _, c := range []struct {
		in        string
		width     int
		canonical string // empty if refused
	}{
		{"00", 1, "00"},
		{"0000", 8, "00"},
		{"01ff", 9, "01ff"},
		{"0200", 9, ""},
		{"000000000000000000000000000000000063", 7, "63"},
		{"", 8, ""},
		{"010000000000000000", 64, ""},
		{"010000000000000000", 65, "010000000000000000"},
		{"ff0102030405060708090a0b0c0d0e0f", 128, "ff0102030405060708090a0b0c0d0e0f"},
		{"01ff0102030405060708090a0b0c0d0e0f", 256, ""},
	} {
		in, _ := hex.DecodeString(c.in)
		got := ""
		v, err := ParseValue(in, c.width)
		if err == nil {
			got = hex.EncodeToString(v.Append(nil))
		}
		if got != c.canonical {
			t.Errorf("%q in %d bits is %q (%v), want %q", c.in, c.width, got, err, c.canonical)
		}
	}
}
