package xdp

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

// load loads the programs, on the predecessor's maps if they fit.
func (p *Plane) load(old *predecessor) (adopted bool, err error) {
	// Before Linux 5.11, maps count as locked memory. If the limit stays, loading says so.
	_ = rlimit.RemoveMemlock()
	spec, err := loadPrism()
	if err != nil {
		return false, err
	}
	if err := spec.Variables[prismVarCrcParts].Set(crcParts()); err != nil {
		return false, err
	}

	var options ebpf.CollectionOptions
	if old.maps != nil {
		if options.MapReplacements, err = old.tablesFor(spec); err != nil {
			p.options.Log.Warnf("starting with empty tables, for the agent to restore: %v", err)
		} else {
			p.options.Log.Info("adopting the tables and events of the switch on the ports")
		}
	}
	if options.MapReplacements == nil {
		spec.Maps[prismMapEvents].MaxEntries = p.options.EventBuffer
	}
	if err := spec.Variables[prismVarEventsSize].Set(spec.Maps[prismMapEvents].MaxEntries); err != nil {
		return false, err
	}
	if err := spec.LoadAndAssign(&p.bpf, &options); errors.Is(err, unix.EPERM) {
		return false, fmt.Errorf("the XDP switch must run as root: %w", err)
	} else if err != nil {
		return false, fmt.Errorf("load the XDP program, which needs Linux 5.10 or later: %w", err)
	}
	p.onClose(p.bpf.Close)
	return options.MapReplacements != nil, nil
}

// crcParts returns the tables with which the program takes a CRC-32.
func crcParts() *[16][256]uint32 {
	parts := &[16][256]uint32{*crc32.IEEETable}
	for following := 1; following < len(parts); following++ {
		for b, part := range parts[following-1] {
			parts[following][b] = parts[0][byte(part)] ^ part>>8
		}
	}
	return parts
}

// mapMemory maps what the process shares with the program word by word.
func (p *Plane) mapMemory() error {
	const readWrite = unix.PROT_READ | unix.PROT_WRITE
	var failure error
	mmap := func(m *ebpf.Map, offset, size, access int) unsafe.Pointer {
		b, err := unix.Mmap(m.FD(), int64(offset), size, access, unix.MAP_SHARED)
		if err != nil {
			failure = fmt.Errorf("map %v into memory: %w", m, err)
			return nil
		}
		p.onClose(func() error { return unix.Munmap(b) })
		return unsafe.Pointer(&b[0])
	}
	page, size := os.Getpagesize(), int(p.bpf.Events.MaxEntries())
	shared := mmap(p.bpf.Shared, 0, int(p.bpf.Shared.ValueSize()), readWrite)
	bins := mmap(p.bpf.Ecmp, 0, 4*p.capacity.Bins, readWrite)
	leaseWord := mmap(p.bpf.Lease, 0, int(p.bpf.Lease.ValueSize()), readWrite)
	consumer := mmap(p.bpf.Events, 0, page, readWrite)
	producer := mmap(p.bpf.Events, page, page+size, unix.PROT_READ)
	if failure != nil {
		return failure
	}
	p.shared, p.bins = (*prismShared)(shared), unsafe.Slice((*uint32)(bins), p.capacity.Bins)
	p.lease = lease{(*atomic.Uint64)(leaseWord)}
	p.lease.endWrite() // the last process may have died in one
	p.ring = &ring{
		freed:   (*uint64)(consumer),
		written: (*uint64)(producer),
		words:   unsafe.Slice((*uint64)(unsafe.Add(producer, page)), size/8),
	}
	p.Rewind()
	return nil
}

// scan calls visit for each row of a map.
func scan[K, V any](m *ebpf.Map, visit func(K, *V)) error {
	keys, values := make([]K, 1024), make([]V, 1024)
	for cursor := new(ebpf.MapBatchCursor); ; {
		n, err := m.BatchLookup(cursor, keys, values, nil)
		for i := range n {
			visit(keys[i], &values[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read %v: %w", m, err)
		}
	}
}
