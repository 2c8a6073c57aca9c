package p4rt

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

const (
	apiVersion = "1.3.0"
	// readPage is the most entities in one response, well within gRPC's default 4 MB.
	readPage = 2048
	// A client that is silent for twice this long loses its place to a standby.
	clientPatience = 5 * time.Second
)

// Backend is the device behind a server. Its errors are gRPC statuses, and it
// is safe for concurrent use.
type Backend interface {
	// Pipeline returns the pipeline in force, or nil if none has been committed.
	Pipeline() *p4v1.ForwardingPipelineConfig
	// Verify reports whether the device can run a pipeline.
	Verify(*p4v1.ForwardingPipelineConfig) error
	// Commit puts a verified pipeline in force. Unless keep is set, it empties
	// every table and drops the queued digests.
	Commit(config *p4v1.ForwardingPipelineConfig, keep bool) error

	// Write returns nil, or an error or nil for each update.
	Write([]*p4v1.Update) []error
	// Read emits the entities that match each filter in turn.
	Read(filters []*p4v1.Entity, emit func(*p4v1.Entity) error) error

	// Digests returns the queue of the program's one digest.
	Digests() DigestQueue
	// PacketsIn takes the packets that wait for the controller, and does not block.
	PacketsIn() []*p4v1.PacketIn
	// Wake receives when a packet is waiting.
	Wake() <-chan struct{}
	PacketOut(*p4v1.PacketOut) error
}

// PrimaryWatcher is a Backend that keeps state for each primary.
type PrimaryWatcher interface {
	// PrimaryChanged is called when a primary comes or goes, while no Write is under way.
	PrimaryChanged()
}

// server serves one device, in the default role.
type server struct {
	p4v1.UnimplementedP4RuntimeServer
	backend  Backend
	deviceID uint64
	log      logrus.FieldLogger
	digests  *digestWindow

	// mu is held for reading throughout a write, so a client does not become
	// primary until the writes of the one before it have ended.
	mu       sync.RWMutex
	sessions map[*session]struct{}
	primary  *session
	highest  *p4v1.Uint128 // of all election ids so far
}

// Serve answers P4Runtime on l until ctx ends. When it returns, l is closed and
// the backend is no longer in use.
func Serve(ctx context.Context, l net.Listener, backend Backend, deviceID uint64, log logrus.FieldLogger) error {
	g := grpc.NewServer(
		grpc.ForceServerCodecV2(newCodec()),
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.MaxConcurrentStreams(128),
		grpc.StaticStreamWindowSize(flowWindow),
		grpc.StaticConnWindowSize(4*flowWindow),
		grpc.ReadBufferSize(socketBuffer),
		grpc.WriteBufferSize(socketBuffer),
		grpc.ConnectionTimeout(2*clientPatience),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: clientPatience, Timeout: clientPatience}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	)
	p4v1.RegisterP4RuntimeServer(g, &server{
		backend:  backend,
		deviceID: deviceID,
		log:      log,
		digests:  newDigestWindow(backend.Digests()),
		sessions: map[*session]struct{}{},
	})
	defer g.Stop() // waits for the handlers
	defer context.AfterFunc(ctx, g.Stop)()
	if err := g.Serve(l); ctx.Err() == nil {
		return err
	}
	return nil
}

var errNoPipeline = status.Error(codes.FailedPrecondition, "no pipeline has been set")

func (s *server) checkDevice(id uint64) error {
	if id != s.deviceID {
		return status.Errorf(codes.NotFound, "there is no device %d: this is device %d", id, s.deviceID)
	}
	return nil
}

// checkPrimary needs s.mu.
func (s *server) checkPrimary(device uint64, election *p4v1.Uint128) error {
	if err := s.checkDevice(device); err != nil {
		return err
	}
	if s.primary == nil || election == nil || idOf(election) != idOf(s.primary.election) {
		return status.Error(codes.PermissionDenied, "not the primary")
	}
	return nil
}

func (s *server) Capabilities(context.Context, *p4v1.CapabilitiesRequest) (*p4v1.CapabilitiesResponse, error) {
	return &p4v1.CapabilitiesResponse{P4RuntimeApiVersion: apiVersion}, nil
}

func (s *server) SetForwardingPipelineConfig(_ context.Context, r *p4v1.SetForwardingPipelineConfigRequest) (*p4v1.SetForwardingPipelineConfigResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkPrimary(r.DeviceId, r.ElectionId); err != nil {
		return nil, err
	}
	var commit func() error
	switch r.Action {
	case p4v1.SetForwardingPipelineConfigRequest_VERIFY:
		commit = func() error { return nil }
	case p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT:
		commit = func() error { return s.digests.reset(func() error { return s.backend.Commit(r.Config, false) }) }
	case p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT:
		commit = func() error { return s.backend.Commit(r.Config, true) }
	case p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE, p4v1.SetForwardingPipelineConfigRequest_COMMIT:
		return nil, status.Errorf(codes.Unimplemented, "%v is not supported: use VERIFY_AND_COMMIT", r.Action)
	default:
		return nil, status.Errorf(codes.InvalidArgument, "%v is not an action", r.Action)
	}
	if err := s.backend.Verify(r.Config); err != nil {
		return nil, err
	}
	return &p4v1.SetForwardingPipelineConfigResponse{}, commit()
}

func (s *server) GetForwardingPipelineConfig(_ context.Context, r *p4v1.GetForwardingPipelineConfigRequest) (*p4v1.GetForwardingPipelineConfigResponse, error) {
	if err := s.checkDevice(r.DeviceId); err != nil {
		return nil, err
	}
	all := s.backend.Pipeline()
	if all == nil {
		return nil, errNoPipeline
	}
	config := &p4v1.ForwardingPipelineConfig{Cookie: all.Cookie}
	switch r.ResponseType {
	case p4v1.GetForwardingPipelineConfigRequest_ALL:
		config = all
	case p4v1.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE:
		config.P4Info = all.P4Info
	case p4v1.GetForwardingPipelineConfigRequest_DEVICE_CONFIG_AND_COOKIE:
		config.P4DeviceConfig = all.P4DeviceConfig
	case p4v1.GetForwardingPipelineConfigRequest_COOKIE_ONLY:
	default:
		return nil, status.Errorf(codes.InvalidArgument, "%v is not a response type", r.ResponseType)
	}
	return &p4v1.GetForwardingPipelineConfigResponse{Config: config}, nil
}

func (s *server) Write(_ context.Context, r *p4v1.WriteRequest) (*p4v1.WriteResponse, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if err := s.checkPrimary(r.DeviceId, r.ElectionId); err != nil {
		return nil, err
	}
	if s.backend.Pipeline() == nil {
		return nil, errNoPipeline
	}
	if r.Atomicity != p4v1.WriteRequest_CONTINUE_ON_ERROR {
		return nil, status.Errorf(codes.Unimplemented, "%v is not supported", r.Atomicity)
	}
	// Digest entries are the server's own; the runs between them are the backend's.
	var errs []error
	for at := 0; at < len(r.Updates); {
		end := at
		for end < len(r.Updates) && r.Updates[end].GetEntity().GetDigestEntry() == nil {
			end++
		}
		var run []error
		if end > at {
			run = s.backend.Write(r.Updates[at:end])
		} else {
			run = []error{s.digests.configure(r.Updates[at])}
			end++
		}
		if run != nil && errs == nil {
			errs = make([]error, len(r.Updates))
		}
		if run != nil {
			copy(errs[at:], run)
		}
		at = end
	}
	return &p4v1.WriteResponse{}, batchError(errs)
}

func (s *server) Read(r *p4v1.ReadRequest, stream p4v1.P4Runtime_ReadServer) error {
	if err := s.checkDevice(r.DeviceId); err != nil {
		return err
	}
	if s.backend.Pipeline() == nil {
		return errNoPipeline
	}
	// A client that reads a counter may next wait for the digests behind it.
	defer s.digests.hurry()

	page := new(p4v1.ReadResponse)
	emit := func(e *p4v1.Entity) (err error) {
		if len(page.Entities) == readPage {
			err = stream.Send(page)
			page = new(p4v1.ReadResponse)
		}
		page.Entities = append(page.Entities, e)
		return err
	}
	var rest []*p4v1.Entity
	for _, filter := range r.Entities {
		if filter.GetDigestEntry() == nil {
			rest = append(rest, filter)
		} else if err := s.digests.read(filter.GetDigestEntry(), emit); err != nil {
			return err
		}
	}
	if err := s.backend.Read(rest, emit); err != nil {
		return err
	}
	return stream.Send(page)
}
