//go:build amd64 || arm64

package sct

import "unsafe"

// prefetch starts to load n cache lines, at least one. It never faults.
//
//go:noescape
func prefetch(lines *uintptr, n uint)

// prefetchEvery is prefetch for n lines, at least one, that are stride bytes apart.
//
//go:noescape
func prefetchEvery(first unsafe.Pointer, n, stride uintptr)
