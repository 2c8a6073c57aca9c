//go:build !amd64 && !arm64

package sct

import "unsafe"

func prefetch(_ unsafe.Pointer, _ *uint32, _ uintptr) {}

func prefetchEvery(_ unsafe.Pointer, _, _ uintptr) {}
