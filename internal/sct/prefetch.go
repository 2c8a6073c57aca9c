//go:build amd64 || arm64

package sct

import "unsafe"

// prefetch starts to load two cache lines. It never faults.
//
//go:noescape
func prefetch(a, b unsafe.Pointer)

// prefetchEvery is prefetch for n lines, at least one, that are stride bytes apart.
//
//go:noescape
func prefetchEvery(first unsafe.Pointer, n, stride uintptr)
