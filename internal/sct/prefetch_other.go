//go:build !amd64 && !arm64

package sct

import "unsafe"

func prefetch(_ *uintptr, _ uint) {}

func prefetchEvery(_ unsafe.Pointer, _, _ uintptr) {}
