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

	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dev/lab"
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
	sent, elapsed, err := replay(c.Client, frames, o.Round)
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

// replay sends the frames in turn for about so long, and returns how many it sent and how long that took.
func replay(client *lab.Host, frames [][]byte, length time.Duration) (sent int, took time.Duration, err error) {
	socket, err := client.Injector("eth0")
	if err != nil {
		return 0, 0, err
	}
	defer func() { _ = socket.Close() }()
	messages := make([]mmsghdr, len(frames))
	for i, frame := range frames {
		messages[i].Iov = &unix.Iovec{Base: &frame[0]}
		messages[i].Iov.SetLen(len(frame))
		messages[i].SetIovlen(1)
	}
	for fd, began := socket.Fd(), time.Now(); took < length; took = time.Since(began) {
		rest := messages[sent%len(messages):]
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), 0, 0, 0)
		switch errno {
		case 0:
			sent += int(n)
		case unix.EAGAIN, unix.ENOBUFS, unix.EINTR:
		default:
			return sent, took, fmt.Errorf("send frames: %w", errno)
		}
	}
	return sent, took, nil
}
