package p4server_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var (
	embedded = must(p4codec.Embedded())
	program  = must(p4codec.New(embedded.P4Info))
)

// peer is a client made of the generated code alone. Its methods put the
// target's answers into words, for comparison.
type peer struct {
	t      *testing.T
	ctx    context.Context
	rpc    p4v1.P4RuntimeClient
	stream p4v1.P4Runtime_StreamChannelClient
	id     *p4v1.Uint128
}

func dial(t *testing.T, address string) *peer {
	conn := must(p4rt.Dial(address, p4rt.Security{}))
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(func() {
		cancel()
		_ = conn.Close()
	})
	return &peer{t: t, ctx: ctx, rpc: p4v1.NewP4RuntimeClient(conn)}
}

// another returns a client with a stream of its own.
func (p *peer) another() *peer { return &peer{t: p.t, ctx: p.ctx, rpc: p.rpc} }

func code(err error) string { return status.Code(err).String() }

func (p *peer) send(request *p4v1.StreamMessageRequest) {
	if p.stream == nil {
		p.stream = must(p.rpc.StreamChannel(p.ctx))
	}
	if err := p.stream.Send(request); err != nil {
		p.t.Fatal(err)
	}
}

// bid arbitrates with an election id, or with none for zero.
func (p *peer) bid(id uint64) string {
	p.id = nil
	if id != 0 {
		p.id = &p4v1.Uint128{Low: id}
	}
	return p.arbitrate(&p4v1.MasterArbitrationUpdate{DeviceId: 1, ElectionId: p.id})
}

func (p *peer) arbitrate(u *p4v1.MasterArbitrationUpdate) string {
	p.send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{Arbitration: u}})
	return p.verdict()
}

func (p *peer) verdict() string {
	response, err := p.stream.Recv()
	if err != nil {
		return "closed with " + code(err)
	}
	v := response.GetArbitration()
	return fmt.Sprintf("%v under %d", status.FromProto(v.GetStatus()).Code(), v.GetElectionId().GetLow())
}

// leave returns once the target has ended the stream.
func (p *peer) leave() {
	_ = p.stream.CloseSend()
	for {
		if _, err := p.stream.Recv(); err != nil {
			return
		}
	}
}

func (p *peer) set(action p4v1.SetForwardingPipelineConfigRequest_Action, config *p4v1.ForwardingPipelineConfig) string {
	_, err := p.rpc.SetForwardingPipelineConfig(p.ctx, &p4v1.SetForwardingPipelineConfigRequest{DeviceId: 1, ElectionId: p.id, Action: action, Config: config})
	return code(err)
}

func (p *peer) cookie() string {
	response, err := p.rpc.GetForwardingPipelineConfig(p.ctx, &p4v1.GetForwardingPipelineConfigRequest{
		DeviceId: 1, ResponseType: p4v1.GetForwardingPipelineConfigRequest_COOKIE_ONLY,
	})
	if err != nil {
		return code(err)
	}
	return fmt.Sprint("ours: ", response.GetConfig().GetCookie().GetCookie() == embedded.Cookie.Cookie, ", P4Info: ", response.GetConfig().GetP4Info() != nil)
}

// write answers with one code for the request, or with one for each update in brackets.
func (p *peer) write(updates ...*p4v1.Update) string {
	return p.request(&p4v1.WriteRequest{DeviceId: 1, ElectionId: p.id, Updates: updates})
}

func (p *peer) request(r *p4v1.WriteRequest) string {
	_, err := p.rpc.Write(p.ctx, r)
	var each []string
	for _, err := range p4rt.UpdateErrors(err) {
		each = append(each, code(err))
	}
	if each == nil {
		return code(err)
	}
	return fmt.Sprint(each)
}

func (p *peer) read(filters ...*p4v1.Entity) ([]*p4v1.Entity, error) {
	stream := must(p.rpc.Read(p.ctx, &p4v1.ReadRequest{DeviceId: 1, Entities: filters}))
	var found []*p4v1.Entity
	for {
		response, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return found, nil
		}
		if err != nil {
			return nil, err
		}
		found = append(found, response.Entities...)
	}
}

func (p *peer) count(filters ...*p4v1.Entity) string {
	found, err := p.read(filters...)
	if err != nil {
		return code(err)
	}
	return fmt.Sprint(len(found), " found")
}

func (p *peer) acknowledge(list uint64) {
	p.send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_DigestAck{
		DigestAck: &p4v1.DigestListAck{DigestId: program.Digest, ListId: list},
	}})
}

func words(answers ...string) string { return strings.Join(answers, ", ") }

func entity(e pipeline.Entry) *p4v1.Entity { return must(program.Encode(e, p4codec.Whole)) }
func keyOf(e pipeline.Entry) *p4v1.Entity  { return must(program.Encode(e, p4codec.Key)) }

func insert(e *p4v1.Entity) *p4v1.Update { return &p4v1.Update{Type: p4v1.Update_INSERT, Entity: e} }
func modify(e *p4v1.Entity) *p4v1.Update { return &p4v1.Update{Type: p4v1.Update_MODIFY, Entity: e} }
func remove(e *p4v1.Entity) *p4v1.Update { return &p4v1.Update{Type: p4v1.Update_DELETE, Entity: e} }

func table(id uint32) *p4v1.Entity { return p4codec.TableEntity(&p4v1.TableEntry{TableId: id}) }

func digest(id uint32, listSize int32) *p4v1.Entity {
	return &p4v1.Entity{Entity: &p4v1.Entity_DigestEntry{DigestEntry: &p4v1.DigestEntry{
		DigestId: id, Config: &p4v1.DigestEntry_Config{MaxListSize: listSize},
	}}}
}
