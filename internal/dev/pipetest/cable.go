package pipetest

import (
	"encoding/binary"
	"math/bits"
	"os"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Cable is a veth pair with default offloads. The test has its far end.
type Cable struct {
	Near, Far netlink.Link
	socket    *os.File
}

// NewCable makes a cable whose near end has the name. It calls receive, on a
// goroutine of its own, with each frame that reaches the far end.
func NewCable(t testing.TB, name string, receive func(frame []byte)) *Cable {
	t.Helper()
	Isolated(t)
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = name, 2000
	veth := netlink.NewVeth(attrs)
	veth.PeerName = name + "-far"
	Must(t, netlink.LinkAdd(veth))
	c := new(Cable)
	for end, name := range map[*netlink.Link]string{&c.Near: name, &c.Far: veth.PeerName} {
		link, err := netlink.LinkByName(name)
		Must(t, err)
		Must(t, netlink.LinkSetUp(link))
		*end = link
	}

	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	Must(t, err)
	c.socket = os.NewFile(uintptr(fd), name)
	Must(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	Must(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1))
	Must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
	Must(t, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: c.Far.Attrs().Index, Protocol: bits.ReverseBytes16(unix.ETH_P_ALL)}))
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		c.listen(receive)
	}()
	t.Cleanup(func() {
		_ = c.socket.Close()
		<-stopped
		_ = netlink.LinkDel(c.Near) // the test may have
	})
	// A link drops what it is given until the kernel has noticed its carrier.
	for _, end := range []netlink.Link{c.Near, c.Far} {
		if !Eventually(func() bool {
			link, err := netlink.LinkByIndex(end.Attrs().Index)
			return err == nil && link.Attrs().OperState == netlink.OperUp
		}) {
			t.Fatalf("%s does not come up", end.Attrs().Name)
		}
	}
	return c
}

// offloadLen is the size of virtio's header, by which a packet socket tells of offloads.
const offloadLen = 10

func (c *Cable) listen(receive func([]byte)) {
	conn, err := c.socket.SyscallConn()
	buf, control := make([]byte, 1<<12), make([]byte, 64)
	for err == nil {
		err = conn.Read(func(fd uintptr) bool {
			n, _, _, _, err := unix.Recvmsg(int(fd), buf, control, 0)
			if err != nil {
				return err != unix.EAGAIN
			}
			frame := slices.Clone(buf[offloadLen:n])
			// The kernel takes a VLAN tag out of the frame, and hands it over beside.
			if aux := control[unix.CmsgLen(0):]; binary.NativeEndian.Uint32(aux)&unix.TP_STATUS_VLAN_VALID != 0 {
				tag := uint32(binary.NativeEndian.Uint16(aux[18:]))<<16 | uint32(binary.NativeEndian.Uint16(aux[16:]))
				frame = slices.Insert(frame, 12, binary.BigEndian.AppendUint32(nil, tag)...)
			}
			receive(frame)
			return true
		})
	}
}

// Send sends a frame to the near end.
func (c *Cable) Send(frame []byte) error {
	_, err := c.socket.Write(append(make([]byte, offloadLen), frame...))
	return err
}

// SendUnfinished sends a segment as a host with checksum offload does. Its TCP
// header is at an offset, and has the pseudo-header's sum for a checksum.
func (c *Cable) SendUnfinished(frame []byte, tcp uint16) error {
	const needsChecksum, checksumOffset = 1, 16
	header := []byte{needsChecksum, 0, 0, 0, 0, 0}
	header = binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(header, tcp), checksumOffset)
	_, err := c.socket.Write(append(header, frame...))
	return err
}
