package lab

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"
)

// Patience is how long a Conn waits for a handshake, an answer or a whole transfer.
const Patience = 20 * time.Second

// Conn is a client's connection to the lab's service.
type Conn struct {
	*net.TCPConn
	// Server is the name of the server that first answered.
	Server string

	in *bufio.Reader
}

// Connect opens a connection, and learns which server has it.
func (h *Host) Connect(ctx context.Context, to netip.AddrPort) (*Conn, error) {
	c, err := h.Handshake(ctx, net.Dialer{}, to)
	if err != nil {
		return nil, err
	}
	if err := c.Check(); err != nil {
		c.Abort()
		return nil, err
	}
	return c, nil
}

// Handshake opens a connection with the dialer's address and options, and sends nothing on it.
func (h *Host) Handshake(ctx context.Context, d net.Dialer, to netip.AddrPort) (*Conn, error) {
	d.Timeout, d.KeepAlive = cmp.Or(d.Timeout, Patience), -1
	conn, err := h.Dial(ctx, d, "tcp", to.String())
	if err != nil {
		return nil, err
	}
	return &Conn{TCPConn: conn.(*net.TCPConn), in: bufio.NewReaderSize(conn, 16)}, nil
}

// Client returns the connection's source address.
func (c *Conn) Client() netip.AddrPort {
	addr := c.LocalAddr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

// Check asks who is at the other end, and fails unless it is still the same server.
func (c *Conn) Check() error {
	if err := c.send(askName); err != nil {
		return err
	}
	return c.readName()
}

// Finish is a last Check, after which the server closes, and then the client.
func (c *Conn) Finish() error {
	err := c.send(askLast)
	if err == nil {
		err = c.readName()
	}
	if err == nil {
		err = c.readEOF()
	}
	if err != nil {
		c.Abort()
		return err
	}
	return c.Close()
}

// FinishAtOnce is a last Check, after which both ends close without waiting for
// the other, as in HTTP with "Connection: close".
func (c *Conn) FinishAtOnce() error {
	err := c.send(askLast)
	if err == nil {
		err = c.readName()
	}
	if err != nil {
		c.Abort()
		return err
	}
	return c.Close()
}

// Abort closes the connection with a RST.
func (c *Conn) Abort() { abort(c.TCPConn) }

// Upload sends size bytes, which the server checks.
func (c *Conn) Upload(size int64) error {
	if err := c.send(fmt.Sprint(askPut, " ", size)); err != nil {
		return err
	}
	if err := writePayload(c, size); err != nil {
		return err
	}
	return c.readName()
}

// Download fetches size bytes, and checks them.
func (c *Conn) Download(size int64) error {
	if err := c.send(fmt.Sprint(askGet, " ", size)); err != nil {
		return err
	}
	return readPayload(c.in, size)
}

// HalfClose asks for size bytes and shuts down the sending side. Only then does
// the server send them, and close. Collect reads them.
func (c *Conn) HalfClose(size int64) error {
	if err := c.send(fmt.Sprint(askGetAtEOF, " ", size)); err != nil {
		return err
	}
	return c.CloseWrite()
}

// Collect checks the bytes that HalfClose asked for, and the end of the stream.
func (c *Conn) Collect(size int64) error {
	if err := c.SetDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	if err := readPayload(c.in, size); err != nil {
		return err
	}
	return c.readEOF()
}

func (c *Conn) send(request string) error {
	if err := c.SetDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	_, err := io.WriteString(c, request+"\n")
	return err
}

func (c *Conn) readName() error {
	line, err := c.in.ReadSlice('\n')
	if err != nil {
		return err
	}
	name := line[:len(line)-1]
	if c.Server == "" {
		c.Server = string(name)
	} else if c.Server != string(name) {
		return fmt.Errorf("%s answered in place of %s", name, c.Server)
	}
	return nil
}

func (c *Conn) readEOF() error {
	switch _, err := c.in.ReadByte(); {
	case err == nil:
		return errors.New("the server sent more than it was asked for")
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}
