package statedb

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
)

// Sum is the digest of a set of rows, kept up as rows come and go.
type Sum uint64

// Toggle adds a row to the sum, or takes out one that was added.
func (s *Sum) Toggle(key string, row map[string]string) {
	for field, value := range row {
		h := sha256.Sum256([]byte(key + "\x00" + field + "\x00" + value))
		*s ^= Sum(binary.BigEndian.Uint64(h[:]))
	}
}

func (s Sum) String() string { return fmt.Sprintf("%016x", uint64(s)) }

// Digest sums up rows, given by Redis key. Once Agent.ConfigDigest equals the
// Digest of CONFIG_DB's PRISM tables, STATE_DB reflects those very rows.
func Digest(rows map[string]map[string]string) string {
	var sum Sum
	for key, row := range rows {
		sum.Toggle(key, row)
	}
	return sum.String()
}
