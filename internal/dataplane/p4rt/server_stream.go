package p4rt

import (
	"errors"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// redeliveryHeader, on the stream, tells a client that digests are kept until acknowledged.
const redeliveryHeader = "p4rt-digest-redelivery"

// The digest queue is polled at the client's max_timeout_ns, within these
// bounds. It is polled at minPoll for a moment after a hurry, at least at
// floodPoll while lists fill up, so that it does not overflow, and no more often
// than idlePoll once it has been empty for idleAfter.
const (
	minPoll   = 500 * time.Microsecond
	maxPoll   = 100 * time.Millisecond
	floodPoll = 10 * time.Millisecond
	idlePoll  = 50 * time.Millisecond
	idleAfter = 250 * time.Millisecond
	hurryFor  = 3 * time.Millisecond
)

// session is one client's stream.
type session struct {
	stream   p4v1.P4Runtime_StreamChannelServer
	verdicts chan *p4v1.MasterArbitrationUpdate
	refusals chan *p4v1.StreamError

	// Guarded by server.mu.
	election *p4v1.Uint128
	left     bool
}

// StreamChannel does all the sending on a stream, so a client that stops
// reading holds up nobody else.
func (s *server) StreamChannel(stream p4v1.P4Runtime_StreamChannelServer) error {
	if err := stream.SetHeader(metadata.Pairs(redeliveryHeader, "1")); err != nil {
		return err
	}
	c := &session{stream: stream, verdicts: make(chan *p4v1.MasterArbitrationUpdate, 1), refusals: make(chan *p4v1.StreamError, 16)}
	defer s.leave(c)
	ended := make(chan error, 1)
	go func() { ended <- s.receive(c) }()

	var (
		list                        DigestList
		wake, hurry                 <-chan struct{} // nil, unless the client has been told that it is primary
		lastSent, lastFull, hurried time.Time
	)
	poll := time.NewTimer(idlePoll)
	defer poll.Stop()
	for {
		var err error
		packets := false
		select {
		case err := <-ended:
			return err
		case verdict := <-c.verdicts:
			wake, hurry = nil, nil
			if verdict.GetStatus().GetCode() == int32(codes.OK) {
				wake, hurry, packets = s.backend.Wake(), s.digests.urgent, true
			}
			err = stream.Send(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Arbitration{Arbitration: verdict}})
		case refusal := <-c.refusals:
			err = stream.Send(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Error{Error: refusal}})
		case <-wake:
			packets, hurried = true, time.Now()
		case <-hurry:
			hurried = time.Now()
		case <-poll.C:
		}
		if err != nil {
			return err
		}
		if hurry == nil {
			continue
		}

		// Digests go first, so that a packet seldom overtakes the digest about it.
		full := s.digests.next(c, &list)
		if len(list.Values) > 0 {
			lastSent = time.Now()
			list.Timestamp = lastSent.UnixNano()
			if err := stream.SendMsg(&list); err != nil {
				return err
			}
		}
		if packets {
			if err := s.sendPackets(c); err != nil {
				return err
			}
		}
		switch {
		case full:
			lastFull = lastSent
			poll.Reset(0)
		case time.Since(hurried) < hurryFor:
			poll.Reset(minPoll)
		case time.Since(lastFull) < idleAfter:
			poll.Reset(min(max(s.digests.timeout(), minPoll), floodPoll))
		case time.Since(lastSent) < idleAfter:
			poll.Reset(min(max(s.digests.timeout(), minPoll), maxPoll))
		default:
			poll.Reset(min(max(s.digests.timeout(), idlePoll), maxPoll))
		}
	}
}

func (s *server) sendPackets(c *session) error {
	if !s.digests.ownedBy(c) {
		return nil
	}
	for _, packet := range s.backend.PacketsIn() {
		if err := c.stream.Send(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Packet{Packet: packet}}); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) receive(c *session) error {
	for {
		request, err := c.stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		switch u := request.Update.(type) {
		case *p4v1.StreamMessageRequest_Arbitration:
			if err := s.arbitrate(c, u.Arbitration); err != nil {
				return err
			}
		case *p4v1.StreamMessageRequest_DigestAck:
			s.digests.acknowledge(c, u.DigestAck)
		case *p4v1.StreamMessageRequest_Packet:
			if err := s.packetOut(c, u.Packet); err != nil {
				c.refuse(u.Packet, status.Convert(err))
			}
		}
	}
}

func (s *server) packetOut(c *session, packet *p4v1.PacketOut) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if c != s.primary {
		return status.Error(codes.PermissionDenied, "not the primary")
	}
	if s.backend.Pipeline() == nil {
		return errNoPipeline
	}
	return s.backend.PacketOut(packet)
}

// refuse reports a packet that was not sent, unless many such reports are waiting.
func (c *session) refuse(packet *p4v1.PacketOut, why *status.Status) {
	select {
	case c.refusals <- &p4v1.StreamError{
		CanonicalCode: int32(why.Code()),
		Message:       why.Message(),
		Details:       &p4v1.StreamError_PacketOut{PacketOut: &p4v1.PacketOutError{PacketOut: packet}},
	}:
	default:
	}
}
