//go:build amd64 || arm64

package sct

import "unsafe"

// prefetch starts to load two cache lines. It never faults.
//
//go:noescape
func prefetch(a, b unsafe.Pointer)
