//go:build amd64 || arm64

package sct

import "unsafe"

// prefetch starts to load n cache lines, at least one, numbered from base. It never faults.
//
//go:noescape
func prefetch(base unsafe.Pointer, lines *uint32, n uintptr)

// prefetchEvery is prefetch for n lines, at least one, that are stride bytes apart.
//
//go:noescape
func prefetchEvery(first unsafe.Pointer, n, stride uintptr)
