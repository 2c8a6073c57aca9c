package lab

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// What every server answers on. It also owns the VIPs, and so suits each mode as it is.
const (
	ServicePort = 80
	OtherPort   = 8080 // the same service, for a second NAT VIP or a translated port
	VNI         = 100
	vxlanPort   = 4789
)

// The service reads requests, one a line. A number of bytes follows the last three.
const (
	askName     = "name" // answer with the server's name
	askLast     = "last" // answer with the name, and close
	askPut      = "put"  // check that many bytes of payload, then answer with the name
	askGet      = "get"  // send that many bytes of payload
	askGetAtEOF = "tail" // once the client has shut down its side, send them and close
)

// Server is a host that runs the lab's service.
type Server struct {
	*Host
	// Name is s1, s2 and so on. The service answers with it.
	Name string

	listeners []net.Listener
	open      sync.Map // the set of net.Conn being served
	accepting sync.WaitGroup
}

func (l *Lab) addServer(i int) error {
	h, err := l.addHost(i, serverSettings)
	if err != nil {
		return err
	}
	s := &Server{Host: h, Name: fmt.Sprint("s", i)}
	l.Servers = append(l.Servers, s)
	for _, f := range families {
		for n := 1; n <= VIPs; n++ {
			if err := s.address("lo", alone(f.VIP(n).Addr())); err != nil {
				return err
			}
		}
	}
	if l.options.DirectReturn {
		if err := l.addDirectReturn(s); err != nil {
			return err
		}
	}
	return errors.Join(s.listen(ServicePort), s.listen(OtherPort))
}

// Service returns the address at which the server is reached without a VIP.
func (s *Server) Service(f Family) netip.AddrPort { return netip.AddrPortFrom(s.Addr(f), ServicePort) }

// AcceptVXLAN makes the server the end of tunnels with the lab's VNI, in both families.
func (s *Server) AcceptVXLAN() error {
	mac, err := net.ParseMAC(pipeline.TunnelServerMAC)
	if err != nil {
		return err
	}
	for _, f := range families {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.HardwareAddr = "vxlan-"+f.String(), mac
		tunnel := &netlink.Vxlan{LinkAttrs: attrs, VxlanId: VNI, Port: vxlanPort, SrcAddr: s.Addr(f).AsSlice(), UDP6ZeroCSumRx: f == IPv6}
		if err := s.Netlink.LinkAdd(tunnel); err != nil {
			return fmt.Errorf("add %s: %w", attrs.Name, err)
		}
		if err := s.up(attrs.Name); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) listen(port int) error {
	listener, err := s.Listen("tcp", fmt.Sprint(":", port))
	if err != nil {
		return err
	}
	s.listeners = append(s.listeners, listener)
	s.accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err == nil {
				s.open.Store(conn, nil)
				go s.serve(conn)
			}
		}
	})
	return nil
}

func (s *Server) serve(conn net.Conn) {
	defer s.open.Delete(conn)
	defer func() { _ = conn.Close() }()
	in := bufio.NewReaderSize(conn, 64)
	for {
		line, err := in.ReadSlice('\n')
		if err != nil {
			return
		}
		request, number, _ := strings.Cut(string(line[:len(line)-1]), " ")
		size, _ := strconv.ParseInt(number, 10, 64) // zero where there is none
		switch request {
		case askName, askLast:
			_, err = io.WriteString(conn, s.Name+"\n")
		case askPut:
			if err = readPayload(in, size); err == nil {
				_, err = io.WriteString(conn, s.Name+"\n")
			}
		case askGet:
			err = writePayload(conn, size)
		case askGetAtEOF:
			if _, err = io.Copy(io.Discard, in); err == nil {
				err = writePayload(conn, size)
			}
		default:
			return
		}
		if err != nil || request == askLast {
			return
		}
	}
}

func (s *Server) close() {
	for _, listener := range s.listeners {
		_ = listener.Close()
	}
	s.accepting.Wait()
	for conn := range s.open.Range {
		abort(conn.(net.Conn))
	}
}

// abort closes with a RST, so that the socket does not keep its namespace alive.
func abort(conn net.Conn) {
	_ = conn.(*net.TCPConn).SetLinger(0) // it may be closed already
	_ = conn.Close()
}
