package p4rt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

const (
	outboxSize  = 4 * MaxUnacknowledged
	rejoinDelay = 250 * time.Millisecond
)

// arbitrate returns once the client is primary.
func (c *Client) arbitrate() error {
	standby := sync.OnceFunc(func() {
		if c.options.Standby != nil {
			c.options.Standby()
		}
	})
	for {
		// An id in use is invalid. To BMv2 a missing one is zero, and can be in use too.
		err := c.campaign(standby)
		if status.Code(err) != codes.InvalidArgument && !errors.Is(err, ErrDeposed) {
			return err
		}
		standby()
		select {
		case <-c.life.Done():
			return c.Err()
		case <-time.After(rejoinDelay):
		}
	}
}

// campaign joins without an election id, which displaces nobody, and claims one
// only when the target has no primary. Every standby first claims the same id,
// which just one can get. The winner then raises it at random, so that a write
// left over from an earlier term is refused even by a target that forgets old ids.
func (c *Client) campaign(standby func()) (err error) {
	ctx, leave := context.WithCancel(c.life)
	defer func() {
		if err != nil {
			leave()
		}
	}()
	dog := c.watchdog(c.options.Timeout)
	defer dog.Stop()
	if c.stream, err = c.rpc.StreamChannel(ctx, grpc.ForceCodecV2(newCodec())); err != nil {
		return err
	}
	c.early = nil
	c.claim(nil)
	for {
		m := new(Message)
		if err := c.stream.RecvMsg(m); err != nil {
			return streamEnded(err)
		}
		verdict := m.Other.GetArbitration()
		code, highest := codes.Code(verdict.GetStatus().GetCode()), idOf(verdict.GetElectionId())
		switch {
		case verdict == nil:
			c.early = append(c.early, m)
		case c.election == nil && code == codes.AlreadyExists:
			dog.Stop()
			standby()
		case c.election == nil:
			dog.Reset(c.options.Timeout)
			c.claim(&p4v1.Uint128{High: highest.Hi + 1})
		case idOf(c.election).less(highest):
			return ErrDeposed
		case code != codes.OK || highest != idOf(c.election): // from before the claim
		case c.election.Low == 0:
			c.claim(&p4v1.Uint128{High: highest.Hi, Low: rand.Uint64() | 1})
		default:
			header, err := c.stream.Header()
			c.redelivers = len(header.Get(redeliveryHeader)) > 0
			return err
		}
	}
}

func (c *Client) claim(id *p4v1.Uint128) {
	c.election = id
	// If this fails, the next receive says why.
	_ = c.stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{
		Arbitration: &p4v1.MasterArbitrationUpdate{DeviceId: c.options.DeviceID, ElectionId: c.election},
	}})
}

func streamEnded(err error) error {
	if errors.Is(err, io.EOF) {
		return errors.New("the target closed the stream")
	}
	return err
}

// Redelivers reports whether the target is served by this package, which
// keeps each digest until it is acknowledged. The standard promises no such thing.
func (c *Client) Redelivers() bool { return c.redelivers }

// Receive waits for the target's next message. One goroutine must keep calling
// it, until an error says that the connection is over.
func (c *Client) Receive(m *Message) error {
	if len(c.early) > 0 {
		*m, c.early[0], c.early = *c.early[0], nil, c.early[1:]
		return nil
	}
	if err := c.stream.RecvMsg(m); err != nil {
		if c.closing.Load() {
			return c.fail(ErrClosed)
		}
		return c.fail(streamEnded(err))
	}
	if verdict := m.Other.GetArbitration(); verdict.GetStatus().GetCode() != int32(codes.OK) {
		return c.fail(ErrDeposed)
	}
	return nil
}

// Acknowledge tells the target that a digest list has been dealt with.
func (c *Client) Acknowledge(digestID uint32, listID uint64) error {
	return c.send(c.life, &p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_DigestAck{
		DigestAck: &p4v1.DigestListAck{DigestId: digestID, ListId: listID},
	}})
}

// SendPacket queues a packet for the target, which does not confirm it.
func (c *Client) SendPacket(ctx context.Context, packet *p4v1.PacketOut) error {
	return c.send(ctx, &p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Packet{Packet: packet}})
}

func (c *Client) send(ctx context.Context, request *p4v1.StreamMessageRequest) error {
	select {
	case c.outbox <- request:
		return c.Err()
	case <-c.life.Done():
		return c.Err()
	case <-ctx.Done():
		return cmp.Or(c.Err(), fmt.Errorf("queue a message for the target: %w", ctx.Err()))
	}
}

func (c *Client) drainOutbox() {
	dog := c.watchdog(c.options.Timeout)
	defer dog.Stop()
	for {
		dog.Stop()
		select {
		case <-c.life.Done():
			return
		case request := <-c.outbox:
			if request == nil {
				_ = c.stream.CloseSend()
				return
			}
			dog.Reset(c.options.Timeout)
			if err := c.stream.Send(request); err != nil {
				// Receive has the better reason, unless nobody is calling it.
				<-c.life.Done()
				return
			}
		}
	}
}
