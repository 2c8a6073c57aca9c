package xdp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/perf"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const (
	puntBuffer    = 1 << 20 // bytes in the kernel, for all CPUs together
	minPuntBuffer = 1 << 16 // for each
	maxPunts      = 1 << 14 // in the process
)

// The shortest frame, and more than the program ever adds to one.
const minFrame, maxGrowth = 14, 128

// XDP's actions.
const (
	xdpDrop = 1 + iota
	xdpPass
)

// puntQueue holds the SYNs that the program has sent up.
type puntQueue struct {
	reader  *perf.Reader
	wake    chan struct{}
	flushed chan struct{} // receive has taken all that the kernel had at a Flush
	stopped chan struct{}
	lost    atomic.Uint64

	mu    sync.Mutex
	punts []pipeline.Punt
}

func newPuntQueue(m *ebpf.Map, ports *ports) (*puntQueue, error) {
	reader, err := perf.NewReader(m, max(puntBuffer/int(m.MaxEntries()), minPuntBuffer))
	if err != nil {
		return nil, fmt.Errorf("open the queue of held SYNs: %w", err)
	}
	q := &puntQueue{reader: reader, wake: make(chan struct{}, 1), flushed: make(chan struct{}), stopped: make(chan struct{})}
	go q.receive(ports)
	return q, nil
}

func (q *puntQueue) closePunts() error {
	err := q.reader.Close()
	<-q.stopped
	return err
}

func (q *puntQueue) receive(ports *ports) {
	defer close(q.stopped)
	var record perf.Record
	for {
		err := q.reader.ReadInto(&record)
		if errors.Is(err, os.ErrClosed) {
			return
		} else if errors.Is(err, perf.ErrFlushed) {
			q.flushed <- struct{}{}
			continue
		} else if err != nil || record.LostSamples > 0 {
			continue // the program has counted what did not fit
		} else if len(record.RawSample) < int(unsafe.Sizeof(prismPunt{})) {
			continue // the program has asked whether the process lives
		}
		var header prismPunt
		n, err := binary.Decode(record.RawSample, native, &header)
		port, known := ports.id(header.Ifindex)
		if err != nil || !known || n+int(header.Length) > len(record.RawSample) {
			q.lost.Add(1)
			continue
		}
		frame := bytes.Clone(record.RawSample[n:][:header.Length])
		finishChecksum(frame[header.L3Offset:], int(header.L4Offset-header.L3Offset))
		q.add(header.punt(port, frame))
	}
}

func (h *prismPunt) punt(port uint16, frame []byte) pipeline.Punt {
	return pipeline.Punt{Sig: pipeline.Signature(h.Signature), Bin: pipeline.BinID(h.Bin), Port: port, Frame: frame}
}

func (q *puntQueue) add(punt pipeline.Punt) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.punts) == maxPunts {
		q.lost.Add(1)
		return
	}
	q.punts = append(q.punts, punt)
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// Punts implements pipeline.Plane.
func (q *puntQueue) Punts() []pipeline.Punt {
	q.mu.Lock()
	defer q.mu.Unlock()
	punts := q.punts
	q.punts = nil
	return punts
}

// dropPunts drops the SYNs that wait, also those still in the kernel. It takes one caller at a time.
func (q *puntQueue) dropPunts() error {
	if err := q.reader.Flush(); err != nil {
		return fmt.Errorf("empty the queue of held SYNs: %w", err)
	}
	select {
	case <-q.flushed:
	case <-q.stopped:
	}
	q.Punts()
	return nil
}

// Wake implements pipeline.Plane.
func (q *puntQueue) Wake() <-chan struct{} { return q.wake }

// finishChecksum does what a veth's sender has left to hardware, since a copy of
// the frame does not say that it is unfinished. The program has checked the lengths.
func finishChecksum(ip []byte, headerLen int) {
	addresses, length := ip[12:20], int(network.Uint16(ip[2:]))
	if ip[0]>>4 == 6 {
		addresses, length = ip[8:40], int(network.Uint16(ip[4:]))+40
	}
	tcp := ip[headerLen:length]
	if network.Uint16(tcp[16:]) == onesSum(addresses, unix.IPPROTO_TCP+len(tcp)) {
		network.PutUint16(tcp[16:], ^onesSum(tcp, 0))
	}
}

func onesSum(b []byte, sum int) uint16 {
	for i, v := range b {
		sum += int(v) << (8 * (1 - i%2))
	}
	return uint16((sum-1)%0xffff + 1)
}

// Release implements pipeline.Plane. The SYN passes the same code, on the same
// tables, by the kernel's way to run a program on a given frame.
func (p *Plane) Release(punt pipeline.Punt) error {
	ifindex := p.ports.ifindex(punt.Port)
	if ifindex == 0 || len(punt.Frame) < minFrame {
		return fmt.Errorf("%w: a frame of %d bytes from port %d cannot be released", pipeline.ErrInvalid, len(punt.Frame), punt.Port)
	}
	run := ebpf.RunOptions{Data: punt.Frame, DataOut: make([]byte, len(punt.Frame)+maxGrowth)}
	result, err := p.bpf.PrismRelease.Run(&run)
	if err != nil {
		p.lost.Add(1)
		return fmt.Errorf("release a SYN: %w", err)
	}

	switch prismRelease(result) & (1<<prismReleaseRELEASE_SHIFT - 1) {
	case xdpDrop:
		return nil
	case prismReleaseRELEASE_HELD:
		var header prismPunt
		_, err := binary.Decode(run.DataOut, native, &header)
		p.add(header.punt(punt.Port, punt.Frame))
		return err
	case prismReleaseRELEASE_OUT:
		ifindex = result >> prismReleaseRELEASE_SHIFT
	}

	// The start of a struct __sk_buff, up to the control block.
	context := [14]uint32{12: ifindex, 13: bit[uint32](result == xdpPass)}
	result, err = p.bpf.PrismInject.Run(&ebpf.RunOptions{Data: run.DataOut, Context: &context})
	if errno := -int32(result); err == nil && errno > 0 {
		err = unix.Errno(errno)
	}
	if err != nil {
		p.lost.Add(1)
		return fmt.Errorf("send a released SYN: %w", err)
	}
	return nil
}
