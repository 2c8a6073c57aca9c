//go:build !amd64 && !arm64

package sct

import "unsafe"

func prefetch(_, _ unsafe.Pointer) {}

func prefetchEvery(_ unsafe.Pointer, _, _ uintptr) {}
