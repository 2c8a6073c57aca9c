package forward

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/lab"
)

// packetRate opens real connections, and has one core send their last ACKs again
// and again. That core also does the switch's work, and the servers count the
// packets and drop them before their stacks can answer.
func packetRate(ctx context.Context, c *contender, o Options) (float64, error) {
	conns, frames, err := openFlows(ctx, c, o.Flows)
	defer func() {
		for _, conn := range conns {
			conn.Abort()
		}
	}()
	if err != nil {
		return 0, err
	}
	sink, err := newSink(c.Servers)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	sent, err := replay(c.Client, frames, began.Add(o.Round))
	elapsed := time.Since(began)
	arrived, errSink := sink.close()
	if err := errors.Join(err, errSink); err != nil {
		return 0, err
	}
	if arrived < sent*99/100 || arrived > sent+len(frames) {
		return 0, fmt.Errorf("%d packets were sent, and %d arrived", sent, arrived)
	}
	for _, conn := range conns {
		if err := conn.Finish(); err != nil {
			return 0, fmt.Errorf("a connection did not outlast its packets: %w", err)
		}
	}
	return float64(arrived) / elapsed.Seconds(), nil
}

// openFlows returns n connections, and the frame that completed each one's handshake.
func openFlows(ctx context.Context, c *contender, n int) (conns []*lab.Conn, frames [][]byte, err error) {
	tap, err := c.Client.Tap("eth0")
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = tap.Close() }()
	for range n {
		conn, err := c.Client.Handshake(ctx, net.Dialer{}, c.to)
		if err != nil {
			return conns, nil, err
		}
		conns = append(conns, conn)
		frame, err := nextACK(tap, conn.Client().Port())
		if err != nil {
			return conns, nil, err
		}
		frames = append(frames, frame)
	}
	return conns, frames, nil
}

func nextACK(tap *os.File, from uint16) ([]byte, error) {
	if err := tap.SetReadDeadline(time.Now().Add(lab.Patience)); err != nil {
		return nil, err
	}
	const sourcePort, flags, ack = 34, 47, 0x10 // in a frame of IPv4 without options
	for frame := make([]byte, 128); ; {
		n, err := tap.Read(frame)
		if err != nil || n > flags && frame[flags] == ack && binary.BigEndian.Uint16(frame[sourcePort:]) == from {
			return frame[:n], err
		}
	}
}

// mmsghdr is an element of sendmmsg's array.
type mmsghdr struct {
	unix.Msghdr
	sent uint32
}

// replay sends the frames in turn until the deadline, and returns how many it sent.
func replay(client *lab.Host, frames [][]byte, deadline time.Time) (sent int, err error) {
	socket, err := client.Injector("eth0")
	if err != nil {
		return 0, err
	}
	defer func() { _ = socket.Close() }()
	messages := make([]mmsghdr, len(frames))
	for i, frame := range frames {
		messages[i].Iov = &unix.Iovec{Base: &frame[0]}
		messages[i].Iov.SetLen(len(frame))
		messages[i].SetIovlen(1)
	}
	for fd := socket.Fd(); time.Now().Before(deadline); {
		rest := messages[sent%len(messages):]
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), 0, 0, 0)
		switch errno {
		case 0:
			sent += int(n)
		case unix.EAGAIN, unix.ENOBUFS, unix.EINTR:
		default:
			return sent, fmt.Errorf("send frames: %w", errno)
		}
	}
	return sent, nil
}

// sink counts and drops all that reaches the servers. It hooks in at tc, which
// costs the same however a packet came.
type sink struct {
	count *ebpf.Map
	links []link.Link
}

func newSink(servers []*lab.Server) (s *sink, err error) {
	s = new(sink)
	if s.count, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}); err != nil {
		return nil, err
	}
	const drop = 2 // TC_ACT_SHOT
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, s.count.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, drop),
		asm.Return(),
	}})
	if err != nil {
		return nil, errors.Join(err, s.count.Close())
	}
	defer func() { _ = program.Close() }() // the links hold it
	for _, server := range servers {
		if err := server.Do(func() error {
			eth0, err := net.InterfaceByName("eth0")
			if err != nil {
				return err
			}
			l, err := link.AttachTCX(link.TCXOptions{Interface: eth0.Index, Program: program, Attach: ebpf.AttachTCXIngress})
			if err == nil {
				s.links = append(s.links, l)
			}
			return err
		}); err != nil {
			_, _ = s.close()
			return nil, fmt.Errorf("count the servers' packets: %w", err)
		}
	}
	return s, nil
}

// close lets packets through again, and returns how many it dropped.
func (s *sink) close() (int, error) {
	var errs []error
	for _, l := range s.links {
		errs = append(errs, l.Close())
	}
	var count uint64
	errs = append(errs, s.count.Lookup(uint32(0), &count), s.count.Close())
	return int(count), errors.Join(errs...)
}
