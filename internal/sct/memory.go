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
	base    unsafe.Pointer
	file    *os.File // nil for anonymous memory
	size    int
	limit   int
	refusal int // requests to grow that are yet to be refused untried
}

func mapMemory(file *os.File, size int) (*memory, error) {
	fd, flags := -1, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE
	if file != nil {
		fd, flags = int(file.Fd()), unix.MAP_SHARED
	}
	base, err := unix.MmapPtr(fd, 0, nil, maxBytes, unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return nil, fmt.Errorf("map %d GiB of address space: %w", maxBytes>>30, err)
	}
	m := &memory{base: base, file: file, size: size, limit: maxBytes}
	m.advise(0, hugeOffset, unix.MADV_NOHUGEPAGE)
	m.advise(hugeOffset, maxBytes, unix.MADV_HUGEPAGE)
	if file != nil {
		m.advise(0, slabsOffset, unix.MADV_RANDOM) // no reading ahead into holes
	}
	return m, nil
}

func (m *memory) close() error {
	err := unix.MunmapPtr(m.base, maxBytes)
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
	if size > m.limit || m.back(m.size, size) != nil {
		m.refusal = retryEvery
		return false
	}
	m.size = size
	return true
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
