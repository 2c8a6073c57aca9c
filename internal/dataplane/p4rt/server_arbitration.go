package p4rt

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

const maxSessions = 16

type electionID Value

func idOf(id *p4v1.Uint128) electionID { return electionID{id.GetHigh(), id.GetLow()} }

func (a electionID) less(b electionID) bool { return a.Hi < b.Hi || a.Hi == b.Hi && a.Lo < b.Lo }

// arbitrate follows the specification's "Client Arbitration": the primary is the
// client with the highest election id ever seen, and nobody is promoted when it leaves.
func (s *server) arbitrate(c *session, u *p4v1.MasterArbitrationUpdate) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, joined := s.sessions[c]
	switch {
	case c.left:
		return status.Error(codes.Canceled, "the stream has ended")
	case joined && u.DeviceId != s.deviceID:
		return status.Error(codes.FailedPrecondition, "a stream cannot change its device")
	case u.DeviceId != s.deviceID:
		return s.checkDevice(u.DeviceId)
	case u.GetRole().GetId() != 0 || u.GetRole().GetName() != "":
		return status.Error(codes.Unimplemented, "only the default role is supported")
	case !joined && len(s.sessions) == maxSessions:
		return status.Errorf(codes.ResourceExhausted, "the device has %d clients already", maxSessions)
	}
	id := u.ElectionId
	for other := range s.sessions {
		if other != c && id != nil && other.election != nil && idOf(id) == idOf(other.election) {
			return status.Error(codes.InvalidArgument, "another client has that election id")
		}
	}
	s.sessions[c] = struct{}{}
	c.election = id
	switch {
	case id != nil && !idOf(id).less(idOf(s.highest)):
		s.highest = id
		s.setPrimary(c)
	case c == s.primary:
		s.setPrimary(nil)
	default:
		s.notify(c)
	}
	return nil
}

func (s *server) leave(c *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c.left = true
	delete(s.sessions, c)
	if c == s.primary {
		s.setPrimary(nil)
	}
}

func (s *server) setPrimary(c *session) {
	if c != s.primary {
		s.primary = c
		s.digests.handOver(c)
		if watcher, ok := s.backend.(PrimaryWatcher); ok {
			watcher.PrimaryChanged()
		}
		if c == nil {
			s.log.Info("The primary P4Runtime client has left")
		} else {
			s.log.Info("A P4Runtime client has become primary")
		}
	}
	for each := range s.sessions {
		s.notify(each)
	}
}

// notify tells c where it stands, in place of any verdict that it has not been sent yet.
func (s *server) notify(c *session) {
	verdict := status.New(codes.AlreadyExists, "another client is primary")
	switch s.primary {
	case c:
		verdict = status.New(codes.OK, "primary")
	case nil:
		verdict = status.New(codes.NotFound, "there is no primary")
	}
	select {
	case <-c.verdicts:
	default:
	}
	c.verdicts <- &p4v1.MasterArbitrationUpdate{DeviceId: s.deviceID, ElectionId: s.highest, Status: verdict.Proto()}
}
