package sct

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Huge pages start here, so that a small table stays small.
const hugeOffset = slabsOffset + 4*growBytes

// memory is one mapping of the largest size, so that addresses never change.
// Only the parts that have been backed may be touched: anything else in a file
// is a SIGBUS if it is past the end or the file system is full.
type memory struct {
	area    unsafe.Pointer // the address space taken, which base is aligned within
	base    unsafe.Pointer
	file    *os.File    // nil for anonymous memory
	size    int         // what is known to be backed
	refusal int         // requests to grow that are yet to be refused untried
	noHuge  atomic.Bool // the kernel has had no huge page to give

	resizing sync.Mutex // held while the file's size changes, and guards the rest
	ahead    int        // what is backed, if that is more than size
	full     bool       // the last attempt to back more has failed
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
	m.resizing.Lock()
	defer m.resizing.Unlock()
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
