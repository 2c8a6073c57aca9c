package sct

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// growBytes, a huge page, is the step in which the file grows and shrinks.
	growBytes = 2 << 20
	// Huge pages start here, so that a small table stays small.
	hugeOffset = slabsOffset + 4*growBytes
	// retryEvery is how many requests to grow are refused after one has failed.
	retryEvery = 256
)

// memory is one mapping of the largest size, so that addresses never change.
// Only the parts that have been backed may be touched: anything else in a file
// is a SIGBUS if it is past the end or the file system is full.
type memory struct {
	area    unsafe.Pointer // the address space taken, which base is aligned within
	base    unsafe.Pointer
	file    *os.File // nil for anonymous memory
	size    int
	refusal int  // requests to grow that are yet to be refused untried
	noHuge  bool // the kernel has had no huge page to give
}

const areaBytes = maxBytes + growBytes

func mapMemory(file *os.File, size int) (*memory, error) {
	const access = unix.PROT_READ | unix.PROT_WRITE
	areaAccess := access
	if file != nil {
		areaAccess = unix.PROT_NONE
	}
	area, err := unix.MmapPtr(-1, 0, nil, areaBytes, areaAccess, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserve %d GiB of address space: %w", maxBytes>>30, err)
	}
	m := &memory{area: area, base: unsafe.Add(area, -uintptr(area)%growBytes), file: file, size: size}
	if file != nil {
		if _, err := unix.MmapPtr(int(file.Fd()), 0, m.base, maxBytes, access, unix.MAP_SHARED|unix.MAP_FIXED); err != nil {
			return nil, errors.Join(os.NewSyscallError("mmap", err), m.unmap())
		}
		m.advise(0, slabsOffset, unix.MADV_RANDOM) // no reading ahead into holes
	}
	m.advise(0, hugeOffset, unix.MADV_NOHUGEPAGE)
	m.advise(hugeOffset, maxBytes, unix.MADV_HUGEPAGE)
	return m, nil
}

func (m *memory) unmap() error { return unix.MunmapPtr(m.area, areaBytes) }

func (m *memory) close() error {
	err := m.unmap()
	if m.file != nil {
		err = errors.Join(err, m.file.Close())
	}
	return err
}

func (m *memory) bucket(index uint32) *bucket {
	return (*bucket)(unsafe.Add(m.base, uintptr(index)*bucketBytes))
}

func (m *memory) index(b *bucket) uint32 {
	return uint32((uintptr(unsafe.Pointer(b)) - uintptr(m.base)) / bucketBytes)
}

func (m *memory) bytes(from, to int) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(m.base, from)), to-from)
}

// advise gives the kernel a hint, which it is free to refuse.
func (m *memory) advise(from, to, advice int) { _ = unix.Madvise(m.bytes(from, to), advice) }

// back reserves room in the file system for a range, and keeps its content.
func (m *memory) back(from, to int) error {
	if m.file == nil || from == to {
		return nil
	}
	for {
		switch err := unix.Fallocate(int(m.file.Fd()), 0, int64(from), int64(to-from)); err {
		case unix.EINTR:
		case unix.EOPNOTSUPP:
			return m.rewrite(from, to)
		default:
			return os.NewSyscallError("fallocate", err)
		}
	}
}

// rewrite backs a range on a file system that has no fallocate.
func (m *memory) rewrite(from, to int) error {
	buf := make([]byte, binChunkBytes)
	for at := int64(from); at < int64(to); at += binChunkBytes {
		clear(buf)
		if _, err := unix.Pread(int(m.file.Fd()), buf, at); err != nil {
			return os.NewSyscallError("pread", err)
		}
		if _, err := m.file.WriteAt(buf, at); err != nil {
			return err
		}
	}
	return nil
}

// detach puts anonymous memory in the place of a range of the file.
func (m *memory) detach(from, to int) error {
	_, err := unix.MmapPtr(-1, 0, unsafe.Add(m.base, from), uintptr(to-from),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED)
	return err
}

func roundUp(size int) int { return (size + growBytes - 1) &^ (growBytes - 1) }

// grow reports whether the first size bytes are, or could be, backed.
func (m *memory) grow(size int) bool {
	if size <= m.size {
		return true
	}
	if m.refusal > 0 {
		m.refusal--
		return false
	}
	size = roundUp(size)
	if size > maxBytes || m.back(m.size, size) != nil {
		m.refusal = retryEvery
		return false
	}
	if m.file != nil && m.size >= hugeOffset {
		m.collapse(m.size, size)
	}
	m.size = size
	return true
}

// collapse asks for huge pages, which tmpfs as it is usually mounted gives only when
// asked like this (Linux 6.1). A refusal may have cost a compaction, so it is not risked twice.
func (m *memory) collapse(from, to int) {
	if !m.noHuge {
		m.advise(from, to, unix.MADV_HUGEPAGE)
		m.noHuge = unix.Madvise(m.bytes(from, to), unix.MADV_COLLAPSE) == unix.ENOMEM
	}
}

// trim gives back what lies beyond size, but for a margin against going to and fro.
func (m *memory) trim(size int) {
	size = roundUp(size) + growBytes
	if size >= m.size {
		return
	}
	if m.file == nil {
		m.advise(size, m.size, unix.MADV_DONTNEED)
	} else if m.file.Truncate(int64(size)) != nil {
		return // the room stays ours, and the next trim tries again
	}
	m.size = size
}
