package e2e

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/p4"
)

// faults is what a proxy does to the P4Runtime that it passes on.
type faults struct {
	delay    time.Duration // of each digest list
	withhold bool          // digest lists wait until this is cleared
	swap     bool          // neighbours in a list change places, as those of two CPUs may
	lose     func() bool   // asked for each digest
	// write is called with each Write before the target gets it, but for those of the
	// lease alone, which come at any time. An error is the answer.
	write func(*p4v1.WriteRequest) error
}

// proxy stands between the agent and the data plane. Only digests are ever late,
// so writes, reads and held SYNs overtake them, as they may on a real target.
type proxy struct {
	address string
	target  *grpc.ClientConn
	program *p4config.P4Info

	mu     sync.Mutex
	faults faults
}

func startProxy(t *testing.T, s *lab.Switch) *proxy {
	t.Helper()
	p := &proxy{address: "unix://" + filepath.Join(s.Dir, "proxy.sock")}
	p.program = new(p4config.P4Info)
	must(t, proto.Unmarshal(p4.P4Info(), p.program))
	listener, err := p4rt.Listen(p.address, p4rt.Security{})
	must(t, err)
	p.target, err = p4rt.Dial(s.Target(), p4rt.Security{})
	must(t, err)
	server := grpc.NewServer(grpc.UnknownServiceHandler(p.relay))
	go func() { _ = server.Serve(listener) }() // until Stop
	t.Cleanup(func() {
		server.Stop()
		_ = p.target.Close()
	})
	return p
}

func (p *proxy) set(f faults) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults = f
}

// loseHandshakes drops the digests of the next n connections: a SYN and a SYN-ACK each.
func (p *proxy) loseHandshakes(n int64) {
	var lost atomic.Int64
	p.set(faults{lose: func() bool { return lost.Add(1) <= 2*n }})
}

func (p *proxy) get() faults {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.faults
}

// onlyLease reports whether a request writes nothing but the lease, which is the
// one table that the P4 program lacks.
func (p *proxy) onlyLease(request *p4v1.WriteRequest) bool {
	return !slices.ContainsFunc(request.GetUpdates(), func(u *p4v1.Update) bool {
		entry := u.GetEntity().GetTableEntry()
		return entry == nil || slices.ContainsFunc(p.program.GetTables(), func(t *p4config.Table) bool {
			return t.GetPreamble().GetId() == entry.GetTableId()
		})
	})
}

// relay passes on one call. An Empty keeps any message's fields as they are.
func (p *proxy) relay(_ any, agent grpc.ServerStream) error {
	method, _ := grpc.MethodFromServerStream(agent)
	ctx := agent.Context()
	p.target.ResetConnectBackoff()
	if strings.HasSuffix(method, "/Write") {
		request, response := new(p4v1.WriteRequest), new(emptypb.Empty)
		err := agent.RecvMsg(request)
		if write := p.get().write; err == nil && write != nil && !p.onlyLease(request) {
			err = write(request)
		}
		if err == nil {
			err = p.target.Invoke(ctx, method, request, response)
		}
		if err != nil {
			return err
		}
		return agent.SendMsg(response)
	}

	target, err := p.target.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, method, grpc.WaitForReady(true))
	if err != nil {
		return err
	}
	isStream := strings.HasSuffix(method, "/StreamChannel")
	toTarget := oneAtATime(target.SendMsg)
	go func() { // until the agent has no more to send, or is gone, which ends the call
		for m := new(emptypb.Empty); agent.RecvMsg(m) == nil; m = new(emptypb.Empty) {
			toTarget(m)
		}
		if !isStream {
			_ = target.CloseSend()
		}
	}()
	header, err := target.Header() // it says whether digests are kept until acknowledged
	if err == nil {
		err = agent.SetHeader(header)
	}
	if err == nil && isStream {
		err = p.relayStream(target, toTarget, oneAtATime(agent.SendMsg))
	}
	for err == nil {
		m := new(emptypb.Empty)
		if err = target.RecvMsg(m); err == nil {
			err = agent.SendMsg(m)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// oneAtATime lets goroutines share a stream. An error in sending is left for its reader to find.
func oneAtATime(send func(any) error) func(proto.Message) {
	var mu sync.Mutex
	return func(m proto.Message) {
		mu.Lock()
		defer mu.Unlock()
		_ = send(m)
	}
}

func (p *proxy) relayStream(target grpc.ClientStream, toTarget, toAgent func(proto.Message)) error {
	type late struct {
		message proto.Message
		due     time.Time
	}
	digests := make(chan late, p4rt.MaxUnacknowledged)
	defer close(digests)
	go func() {
		for d := range digests {
			time.Sleep(time.Until(d.due))
			for p.get().withhold && target.Context().Err() == nil {
				time.Sleep(time.Millisecond)
			}
			toAgent(d.message)
		}
	}()
	for {
		m := new(p4v1.StreamMessageResponse)
		if err := target.RecvMsg(m); err != nil {
			return err
		}
		list, f := m.GetDigest(), p.get()
		if list == nil {
			toAgent(m)
			continue
		}
		if f.lose != nil {
			list.Data = slices.DeleteFunc(list.Data, func(*p4v1.P4Data) bool { return f.lose() })
		}
		for i := 1; f.swap && i < len(list.Data); i += 2 {
			list.Data[i-1], list.Data[i] = list.Data[i], list.Data[i-1]
		}
		if len(list.Data) == 0 { // the agent hears nothing of it
			ack := &p4v1.DigestListAck{DigestId: list.DigestId, ListId: list.ListId}
			toTarget(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_DigestAck{DigestAck: ack}})
			continue
		}
		digests <- late{m, time.Now().Add(f.delay)}
	}
}
