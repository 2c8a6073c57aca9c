package sct

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Why Open refuses a file. It is left untouched.
var (
	ErrLocked      = errors.New("in use by another process")
	ErrNewerFormat = errors.New("written by a newer release")
)

// Why Open starts with an empty table. See Table.Discarded.
var (
	ErrMissing   = errors.New("no table was saved")
	ErrDamaged   = errors.New("the saved table is damaged")
	ErrOtherBoot = errors.New("the saved table is from before the last boot")
)

// NewMemory returns an empty table in anonymous memory. Its hash has a fixed
// seed, so equal calls give equal scans. Like make, it panics if the process is
// out of address space.
func NewMemory() *Table {
	mem, err := mapMemory(nil, slabsOffset)
	if err != nil {
		panic("sct: " + err.Error())
	}
	t := newTable(mem)
	t.seed = [2]uint64{0x243f6a8885a308d3, 0x13198a2e03707344}
	return t
}

func newTable(mem *memory) *Table {
	return &Table{
		mem:     mem,
		head:    (*header)(mem.base),
		bins:    (*[MaxBins]binLine)(unsafe.Add(mem.base, binsOffset)),
		dirs:    make([]directory, 1),
		classes: make([]classState, len(classes)),
	}
}

// Open returns the table kept at path, and locks it until Close. A file that is
// missing or cannot be trusted is replaced by an empty table; Discarded says why.
func Open(path string) (*Table, error) {
	boot, err := bootID()
	if err != nil {
		return nil, fmt.Errorf("connection table %s: %w", path, err)
	}
	return open(path, boot)
}

func open(path string, boot [16]byte) (*Table, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("connection table: %w", err)
	}
	t, err := load(file, boot)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("connection table %s: %w", path, err), file.Close())
	}
	return t, nil
}

func load(file *os.File, boot [16]byte) (*Table, error) {
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, ErrLocked
	} else if err != nil {
		return nil, os.NewSyscallError("flock", err)
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, errors.New("not a regular file")
	}
	mem, err := mapMemory(file, int(info.Size())&^(growBytes-1))
	if err != nil {
		return nil, err
	}
	t := newTable(mem)
	if err = identify(file); err == nil {
		err = t.recover(boot)
	}
	if errors.Is(err, ErrMissing) || errors.Is(err, ErrDamaged) || errors.Is(err, ErrOtherBoot) {
		t = newTable(mem)
		t.discarded = err
		err = t.format(boot)
	}
	if err != nil {
		return nil, errors.Join(err, mem.unmap())
	}
	return t, nil
}

// identify checks that the file is a table of this version.
func identify(file *os.File) error {
	var id identity
	switch err := binary.Read(file, binary.NativeEndian, &id); {
	case errors.Is(err, io.EOF):
		return ErrMissing
	case errors.Is(err, io.ErrUnexpectedEOF):
		return damaged("it is cut short")
	case err != nil:
		return err
	case string(id.Magic[:]) != magic || id.Version != ^id.NotVersion || id.Version == 0:
		return damaged("it has no valid header")
	case id.Version > formatVersion:
		return fmt.Errorf("%w (format %d; this one reads %d): run that release, or delete the file",
			ErrNewerFormat, id.Version, formatVersion)
	}
	return nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// format empties the file in place, which keeps the lock.
func (t *Table) format(boot [16]byte) error {
	t.mem.size = slabsOffset
	if err := errors.Join(t.mem.file.Truncate(0), t.mem.file.Truncate(slabsOffset), t.mem.back(0, headerBytes)); err != nil {
		return err
	}
	if err := binary.Read(rand.Reader, binary.NativeEndian, &t.seed); err != nil {
		return err
	}
	t.head.boot, t.head.seed = boot, t.seed
	t.head.Magic, t.head.Version = [8]byte([]byte(magic)), formatVersion
	atomic.StoreUint32(&t.head.NotVersion, ^uint32(formatVersion))
	return nil
}

func bootID() (id [16]byte, err error) {
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return id, err
	}
	raw, err := hex.DecodeString(strings.ReplaceAll(strings.TrimSpace(string(text)), "-", ""))
	if err != nil || len(raw) != len(id) {
		return id, fmt.Errorf("the kernel's boot id %q is not a UUID", text)
	}
	return [16]byte(raw), nil
}

// Discarded returns why Open started with an empty table: an error that wraps
// ErrMissing, ErrDamaged or ErrOtherBoot. It is nil if the saved table was kept.
func (t *Table) Discarded() error { return t.discarded }

// Close unmaps the table and drops its lock. No pointer into it may be used afterwards.
func (t *Table) Close() error {
	mem := t.mem
	if mem == nil {
		return nil
	}
	*t = Table{}
	return mem.close()
}

func chunkRange(chunk uint32) (from, to int) {
	from = binsOffset + int(chunk)*binChunkBytes
	return from, from + binChunkBytes
}

// readyChunk makes a chunk of bins safe to touch. Note cannot fail, so on a full
// file system the chunk lives in memory, and the file is no longer the whole table.
func (t *Table) readyChunk(chunk uint32) {
	from, to := chunkRange(chunk)
	if t.mem.back(from, to) == nil {
		t.head.chunks[chunk] = 1
	} else {
		atomic.StoreUint32(&t.head.spoilt, 1)
		if err := t.mem.detach(from, to); err != nil {
			panic("sct: out of memory: " + err.Error())
		}
	}
	t.ready[chunk] = true
	const perPage = growBytes / binChunkBytes
	if first := chunk &^ (perPage - 1); !slices.Contains(t.ready[first:first+perPage], false) {
		from, _ = chunkRange(first)
		t.mem.advise(from, from+growBytes, unix.MADV_HUGEPAGE)
		t.mem.collapse(from, from+growBytes)
	}
}
