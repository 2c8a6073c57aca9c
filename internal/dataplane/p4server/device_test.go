package p4server_test

import (
	"os"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

func expect(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// primary returns a client of a plane that has a VIP and sends each digest in its own list.
func primary(t *testing.T, plane pipeline.Plane) *peer {
	address, _ := devicetest.Serve(t, plane)
	p := dial(t, address)
	expect(t, words(p.bid(1), p.set(commit, embedded), p.write(insert(entity(vip)), insert(digest(program.Digest, 1)))), "OK under 1, OK, OK")
	return p
}

// settle returns once the server has dealt with all that was sent on the
// stream, and gives the digest lists that it sent meanwhile.
func (p *peer) settle() (lists []*p4v1.DigestList) {
	p.send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{
		Arbitration: &p4v1.MasterArbitrationUpdate{DeviceId: 1, ElectionId: p.id},
	}})
	for {
		list := must(p.stream.Recv()).GetDigest()
		if list == nil {
			return lists
		}
		lists = append(lists, list)
	}
}

func (p *peer) lists(n int) (ids []uint64) {
	for range n {
		ids = append(ids, must(p.stream.Recv()).GetDigest().GetListId())
	}
	return ids
}

func TestEventsAreFreedInOrderByThePrimaryAlone(t *testing.T) {
	plane := model.New(model.Options{})
	p := primary(t, plane)
	for range 3 {
		plane.Send(0, syn)
	}
	ids := p.lists(3)
	backup := p.another()
	backup.bid(0)
	for _, step := range []struct {
		by     *peer
		list   uint64
		queued int
	}{{backup, ids[0], 3}, {p, ids[2] + 1, 3}, {p, ids[1], 3}, {p, ids[0], 1}, {p, ids[0], 1}, {p, ids[2], 0}} {
		step.by.acknowledge(step.list)
		step.by.settle()
		if plane.Queued() != step.queued {
			t.Fatalf("%d events are queued after list %d is acknowledged, want %d", plane.Queued(), step.list, step.queued)
		}
	}
}

func TestUnacknowledgedListsAreBounded(t *testing.T) {
	plane := model.New(model.Options{})
	p := primary(t, plane)
	for range p4rt.MaxUnacknowledged + 5 {
		plane.Send(0, syn)
	}
	ids := p.lists(p4rt.MaxUnacknowledged)
	time.Sleep(20 * time.Millisecond) // room for a mistake to show
	if extra := p.settle(); len(extra) > 0 {
		t.Fatalf("%d lists beyond the bound", len(extra))
	}
	p.acknowledge(ids[0])
	if next := p.lists(1)[0]; next != ids[len(ids)-1]+1 {
		t.Fatalf("list %d follows %d", next, ids[len(ids)-1])
	}
}

func TestOnlyThisProgramIsAccepted(t *testing.T) {
	p := primary(t, model.New(model.Options{}))
	for _, change := range []func(*p4v1.ForwardingPipelineConfig){
		func(c *p4v1.ForwardingPipelineConfig) { c.P4Info = nil },
		func(c *p4v1.ForwardingPipelineConfig) { c.P4Info.Tables = c.P4Info.Tables[1:] },
		func(c *p4v1.ForwardingPipelineConfig) { c.P4Info.Tables[0].MatchFields[0].Id = 9 },
	} {
		config := proto.CloneOf(embedded)
		change(config)
		expect(t, words(p.set(commit, config), p.count(table(0))), "InvalidArgument, 1 found")
	}
	expect(t, words(p.set(p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT, embedded), p.count(table(0))), "OK, 1 found")
}

func TestTheFirstReleasesProgramIsAccepted(t *testing.T) {
	p, config := primary(t, model.New(model.Options{})), proto.CloneOf(embedded)
	if err := proto.Unmarshal(must(os.ReadFile("../../../p4/testdata/first_release.p4info.bin")), config.P4Info); err != nil {
		t.Fatal(err)
	}
	expect(t, words(p.set(commit, config), p.write(insert(entity(vip)))), "OK, OK")
}

func TestTheLeaseIsOneRowThatIsOnlyModified(t *testing.T) {
	p := primary(t, model.New(model.Options{}))
	served := must(p.rpc.GetForwardingPipelineConfig(p.ctx, &p4v1.GetForwardingPipelineConfigRequest{DeviceId: 1})).Config
	lease := must(must(p4codec.New(served.P4Info)).Encode(pipeline.Lease{}, p4codec.Whole))
	secondRow := proto.CloneOf(lease)
	secondRow.GetTableEntry().Match[0].GetExact().Value = []byte{1}

	expect(t, p.write(modify(lease), insert(lease), remove(lease), modify(secondRow)), "[OK InvalidArgument InvalidArgument InvalidArgument]")
	expect(t, words(p.count(table(0)), p.count(table(lease.GetTableEntry().TableId)), p.count(lease)), "1 found, 0 found, 0 found")
	expect(t, p.set(commit, served), "OK")
}

func TestRefusedPacketsAreReported(t *testing.T) {
	p := primary(t, model.New(model.Options{}))
	backup := p.another()
	backup.bid(0)
	answer := func(p *peer, packet *p4v1.PacketOut) string {
		p.send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Packet{Packet: packet}})
		return must(p.stream.Recv()).GetError().GetMessage()
	}
	expect(t, answer(p, &p4v1.PacketOut{Payload: syn.Frame()}), "field port is missing")
	expect(t, answer(backup, program.EncodeRelease(pipeline.Punt{Frame: syn.Frame()})), "not the primary")
}
