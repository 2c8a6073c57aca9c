package p4server_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

// question is one exchange with a target. All are asked in order, of one target.
type question struct {
	name string
	ask  func(*peer) string
	want string
	bmv2 string // BMv2's answer, if it is another
}

var questions = slices.Concat(beforePipeline, writes, reads, streams, arbitration)

func TestProtocol(t *testing.T) {
	ask := func(t *testing.T, address string, want func(question) string) {
		p := dial(t, address)
		for _, q := range questions {
			if got := q.ask(p); got != want(q) {
				t.Errorf("%s: got %q, want %q", q.name, got, want(q))
			}
		}
	}
	t.Run("prism", func(t *testing.T) {
		address, _ := devicetest.Serve(t, model.New(model.Options{}))
		ask(t, address, func(q question) string { return q.want })
	})
	t.Run("bmv2", func(t *testing.T) {
		ask(t, devicetest.BMv2(t).Address(), func(q question) string { return cmp.Or(q.bmv2, q.want) })
	})
}

func TestDifferencesAreDocumented(t *testing.T) {
	page := string(must(os.ReadFile("../../../docs/p4runtime.md")))
	for _, q := range questions {
		if listed := strings.Contains(page, "| "+q.name+" |"); listed != (q.bmv2 != "") {
			t.Errorf("%q: BMv2 differs is %v, but listed is %v", q.name, q.bmv2 != "", listed)
		}
	}
}

const commit = p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT

var (
	pin    = pipeline.Pin{Sig: 0x1234, DIP: 7}
	absent = pipeline.Pin{Sig: 0xdead, DIP: 7}
	vip    = pipeline.VIP{Addr: netip.MustParseAddrPort("10.200.0.1:80"), ID: 1, BinBase: 5, BinCount: 1}
	syn    = model.Segment{From: netip.MustParseAddrPort("192.0.2.7:41000"), To: vip.Addr, Flags: model.SYN}
)

// spoilt inserts an entry after changing its message.
func spoilt(e pipeline.Entry, spoil func(*p4v1.TableEntry)) func(*peer) string {
	return func(p *peer) string {
		message := entity(e)
		spoil(message.GetTableEntry())
		return p.write(insert(message))
	}
}

func writing(updates ...*p4v1.Update) func(*peer) string {
	return func(p *peer) string { return p.write(updates...) }
}

func counting(filters ...*p4v1.Entity) func(*peer) string {
	return func(p *peer) string { return p.count(filters...) }
}

func action(e *p4v1.TableEntry) *p4v1.Action { return e.Action.GetAction() }

var beforePipeline = []question{
	{name: "Capabilities", want: "1.3.0", ask: func(p *peer) string {
		return must(p.rpc.Capabilities(p.ctx, &p4v1.CapabilitiesRequest{})).P4RuntimeApiVersion
	}},
	{name: "A lone client without an election id", want: "NotFound under 0", bmv2: "OK under 0", ask: func(p *peer) string {
		other := p.another()
		defer other.leave()
		return other.bid(0)
	}},
	{name: "The first client", want: "OK under 10", ask: func(p *peer) string { return p.bid(10) }},
	{name: "Calls before a pipeline", want: "FailedPrecondition, FailedPrecondition, FailedPrecondition", ask: func(p *peer) string {
		return words(p.cookie(), p.write(insert(entity(pin))), p.count(table(0)))
	}},
	{name: "Setting the pipeline", want: "OK, ours: true, P4Info: false", ask: func(p *peer) string {
		return words(p.set(commit, embedded), p.cookie())
	}},
	{name: "The P4Info reads back whole", want: "true", ask: func(p *peer) string {
		response := must(p.rpc.GetForwardingPipelineConfig(p.ctx, &p4v1.GetForwardingPipelineConfigRequest{
			DeviceId: 1, ResponseType: p4v1.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE,
		}))
		want := proto.CloneOf(embedded.P4Info)
		p4codec.SetFeatures(want, pipeline.Features{Divert: true, Lease: must(p4codec.New(response.Config.P4Info)).Features.Lease})
		return fmt.Sprint(proto.Equal(response.Config.P4Info, want))
	}},
	{name: "No action for the pipeline", want: "InvalidArgument", ask: func(p *peer) string { return p.set(0, embedded) }},
}

var writes = []question{
	{name: "An empty batch", want: "OK", ask: writing()},
	{name: "An insert", want: "OK", ask: writing(insert(entity(pin)))},
	{name: "A batch that partly fails", want: "[OK AlreadyExists NotFound NotFound OK]", ask: writing(
		insert(entity(vip)), insert(entity(pin)), modify(entity(absent)), remove(keyOf(absent)), insert(entity(pipeline.Bin{ID: 5, Hold: true})))},
	{name: "No type of update", want: "[InvalidArgument]", ask: writing(&p4v1.Update{Entity: entity(absent)})},
	{name: "An empty entity", want: "[InvalidArgument]", bmv2: "[Unknown]", ask: writing(insert(&p4v1.Entity{}))},
	{name: "An unknown table", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.TableId++ })},
	{name: "An unknown match field", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.Match[0].FieldId = 9 })},
	{name: "A missing match field", want: "[InvalidArgument]", ask: spoilt(vip, func(e *p4v1.TableEntry) { e.Match = e.Match[:1] })},
	{name: "A repeated match field", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.Match = append(e.Match, e.Match[0]) })},
	{name: "The wrong kind of match", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) {
		e.Match[0].FieldMatchType = &p4v1.FieldMatch_Lpm{Lpm: &p4v1.FieldMatch_LPM{Value: []byte{1}, PrefixLen: 64}}
	})},
	{name: "A key that is too wide", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.Match[0].GetExact().Value = []byte("ninebytes") })},
	{name: "An empty byte string", want: "[InvalidArgument], [NotFound]", bmv2: "OK, OK", ask: func(p *peer) string {
		return words(spoilt(absent, func(e *p4v1.TableEntry) { e.Match[0].GetExact().Value = nil })(p), p.write(remove(keyOf(pipeline.Pin{}))))
	}},
	{name: "A priority on an exact table", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.Priority = 1 })},
	{name: "An idle timeout", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.IdleTimeoutNs = 1e9 })},
	{name: "No action", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.Action = nil })},
	{name: "An unknown action", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { action(e).ActionId++ })},
	{name: "Another table's action", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { e.Action = entity(vip).GetTableEntry().Action })},
	{name: "A missing parameter", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { action(e).Params = nil })},
	{name: "An unknown parameter", want: "[InvalidArgument]", ask: spoilt(absent, func(e *p4v1.TableEntry) { action(e).Params[0].ParamId = 9 })},
	{name: "A parameter one bit too wide", want: "[InvalidArgument]", ask: spoilt(pipeline.Bin{ID: 6}, func(e *p4v1.TableEntry) { action(e).Params[1].Value = []byte{2} })},
	{name: "Bits beyond a prefix", want: "[InvalidArgument]", ask: spoilt(pipeline.Exempt{Prefix: netip.MustParsePrefix("10.0.0.1/32")},
		func(e *p4v1.TableEntry) { e.Match[1].GetLpm().PrefixLen-- })},
	{name: "A prefix of length zero", want: "[InvalidArgument]", ask: spoilt(pipeline.Exempt{Prefix: netip.MustParsePrefix("::/1")},
		func(e *p4v1.TableEntry) { e.Match[1].GetLpm().PrefixLen = 0 })},
	{name: "Changing a default action", want: "[PermissionDenied]", ask: func(p *peer) string {
		e := entity(pin)
		e.GetTableEntry().Match, e.GetTableEntry().IsDefaultAction = nil, true
		return p.write(modify(e))
	}},
	{name: "A bin beyond the arrays", want: "[InvalidArgument], [InvalidArgument]", bmv2: "OK, OK", ask: func(p *peer) string {
		bin := pipeline.Bin{ID: pipeline.MaxBins}
		return words(p.write(insert(entity(bin))), p.write(remove(keyOf(bin))))
	}},
	{name: "A full table", want: "OK, [ResourceExhausted], OK", bmv2: "OK, [Unknown], OK", ask: func(p *peer) string {
		var in, out []*p4v1.Update
		for i := range program.Exempts.Size + 1 {
			e := pipeline.Exempt{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 32)}
			in, out = append(in, insert(entity(e))), append(out, remove(keyOf(e)))
		}
		return words(p.write(in[1:]...), p.write(in[0]), p.write(out[1:]...))
	}},
	{name: "An atomic batch", want: "Unimplemented", ask: func(p *peer) string {
		return p.request(&p4v1.WriteRequest{DeviceId: 1, ElectionId: p.id, Atomicity: p4v1.WriteRequest_DATAPLANE_ATOMIC})
	}},
	{name: "A write to another device", want: "NotFound", bmv2: "PermissionDenied", ask: func(p *peer) string {
		return p.request(&p4v1.WriteRequest{DeviceId: 2, ElectionId: p.id})
	}},
	{name: "Meters", want: "[InvalidArgument OK InvalidArgument]", ask: writing(
		insert(entity(pipeline.SYNLimit{VIP: 2, Rate: 50})), modify(entity(pipeline.SYNLimit{VIP: 2, Rate: 50})), remove(keyOf(pipeline.SYNLimit{VIP: 2})))},
	{name: "Writing a counter", want: "[Unimplemented]", bmv2: "OK", ask: func(p *peer) string {
		cell := p4codec.CounterEntity(program.Reasons, 1)
		cell.GetCounterEntry().Data = new(p4v1.CounterData)
		return p.write(modify(cell))
	}},
	{name: "Turning the digest on", want: "[NotFound], OK, [AlreadyExists OK NotFound]", ask: func(p *peer) string {
		on := digest(program.Digest, 1)
		return words(p.write(modify(on)), p.write(insert(on)), p.write(insert(on), modify(on), insert(digest(program.Digest+1, 1))))
	}},
}

var reads = []question{
	{name: "One table", want: "1 found", ask: counting(table(program.Pins.ID))},
	{name: "Every table", want: "3 found", ask: counting(table(0))},
	{name: "One entry", want: "1 found", ask: counting(keyOf(pin))},
	{name: "An entry that is missing", want: "0 found", ask: counting(keyOf(absent))},
	{name: "Reading an unknown table", want: "InvalidArgument", ask: counting(table(program.Pins.ID + 1))},
	{name: "Reading a default action", want: "Unimplemented", bmv2: "1 found", ask: counting(p4codec.TableEntity(&p4v1.TableEntry{TableId: program.Pins.ID, IsDefaultAction: true}))},
	{name: "Padded values come back shortest", want: "OK, 09 00", ask: func(p *peer) string {
		answer := spoilt(pipeline.Pin{}, func(e *p4v1.TableEntry) {
			e.Match[0].GetExact().Value, action(e).Params[0].Value = []byte{0, 0, 0, 0, 0, 0, 0, 9}, []byte{0, 0}
		})(p)
		e := must(p.read(keyOf(pipeline.Pin{Sig: 9})))[0].GetTableEntry()
		return fmt.Sprintf("%s, %x %x", answer, e.Match[0].GetExact().Value, action(e).Params[0].Value)
	}},
	{name: "A value padded beyond its width", want: "[AlreadyExists]", ask: spoilt(pin, func(e *p4v1.TableEntry) { action(e).Params[0].Value = []byte{0, 0, 0, 7} })},
	{name: "An entry with its counter", want: "true", ask: func(p *peer) string {
		filter := keyOf(pin)
		filter.GetTableEntry().CounterData = new(p4v1.CounterData)
		return fmt.Sprint(must(p.read(filter))[0].GetTableEntry().CounterData != nil)
	}},
	{name: "Direct counters", want: "1 found, 2 found, InvalidArgument", ask: func(p *peer) string {
		of := func(e *p4v1.Entity) string { return p.count(p4codec.DirectCounterEntity(e.GetTableEntry(), nil)) }
		return words(of(keyOf(pin)), of(table(program.Pins.ID)), of(keyOf(vip)))
	}},
	{name: "The counter of a missing entry", want: "NotFound", bmv2: "InvalidArgument", ask: counting(p4codec.DirectCounterEntity(keyOf(absent).GetTableEntry(), nil))},
	{name: "A whole counter", want: "16 found", ask: counting(&p4v1.Entity{Entity: &p4v1.Entity_CounterEntry{CounterEntry: &p4v1.CounterEntry{CounterId: program.Reasons.ID}}})},
	{name: "An unknown counter", want: "InvalidArgument", ask: counting(p4codec.CounterEntity(p4rt.Array{ID: program.Reasons.ID + 1}, 0))},
	{name: "A negative index", want: "InvalidArgument", ask: counting(p4codec.CounterEntity(program.Reasons, -1))},
	{name: "An index beyond a counter", want: "OutOfRange", bmv2: "Unknown", ask: counting(p4codec.CounterEntity(program.Reasons, program.Reasons.Size))},
	{name: "A meter reads back", want: "50 50, unset: true", ask: func(p *peer) string {
		found := must(p.read(keyOf(pipeline.SYNLimit{VIP: 2}), keyOf(pipeline.SYNLimit{VIP: 3})))
		set := found[0].GetMeterEntry().Config
		return fmt.Sprint(set.GetCir(), " ", set.GetPburst(), ", unset: ", found[1].GetMeterEntry().Config == nil)
	}},
	{name: "The digest's settings", want: "1 found", ask: counting(digest(program.Digest, 0))},
}

var streams = []question{
	{name: "A held SYN", want: "digest 01c0000207a028 2000050000000000, packet {0001c0000207a028 5 3} true, count 1", ask: func(p *peer) string {
		p.send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Packet{Packet: program.EncodeRelease(pipeline.Punt{Port: 3, Frame: syn.Frame()})}})
		var got []string
		for range 2 {
			response := must(p.stream.Recv())
			if list := response.GetDigest(); list != nil {
				members := list.Data[0].GetStruct().Members
				got = append(got, fmt.Sprintf("digest %x %x", members[0].GetBitstring(), members[1].GetBitstring()))
				p.acknowledge(list.ListId)
				continue
			}
			punt := must(program.DecodePunt(response.GetPacket()))
			got = append(got, fmt.Sprintf("packet {%v %d %d} %v", punt.Sig, punt.Bin, punt.Port, slices.Equal(punt.Frame, syn.Frame())))
		}
		slices.Sort(got)
		count := must(p.read(p4codec.CounterEntity(program.BinSYNs, 5)))[0].GetCounterEntry().Data.PacketCount
		return words(append(got, fmt.Sprint("count ", count))...)
	}},
	{name: "Committing empties the tables", want: "OK, 0 found", ask: func(p *peer) string { return words(p.set(commit, embedded), p.count(table(0))) }},
}

var arbitration = []question{
	{name: "A backup", want: "AlreadyExists under 10, PermissionDenied, PermissionDenied, 0 found", ask: func(p *peer) string {
		backup := p.another()
		defer backup.leave()
		return words(backup.bid(5), backup.write(insert(entity(pin))), backup.set(commit, embedded), backup.count(table(0)))
	}},
	{name: "An election id in use", want: "closed with InvalidArgument", ask: func(p *peer) string { return p.another().bid(10) }},
	{name: "Two clients without an election id", want: "AlreadyExists under 10, AlreadyExists under 10",
		bmv2: "AlreadyExists under 10, closed with InvalidArgument", ask: func(p *peer) string {
			a, b := p.another(), p.another()
			defer a.leave()
			defer b.leave()
			return words(a.bid(0), b.bid(0))
		}},
	{name: "A stream to another device", want: "closed with NotFound", bmv2: "OK under 0", ask: func(p *peer) string {
		other := p.another()
		defer other.leave()
		return other.arbitrate(&p4v1.MasterArbitrationUpdate{DeviceId: 2})
	}},
	{name: "A higher election id", want: "OK under 20, AlreadyExists under 20, PermissionDenied, OK, OK under 30, AlreadyExists under 30", ask: func(p *peer) string {
		rival := p.another()
		defer rival.leave()
		return words(rival.bid(20), p.verdict(), p.write(), rival.write(), p.bid(30), rival.verdict())
	}},
	{name: "The primary leaves", want: "NotFound under 40, PermissionDenied", bmv2: "OK under 30, OK", ask: func(p *peer) string {
		rival := p.another()
		rival.bid(40)
		p.verdict()
		rival.leave()
		return words(p.verdict(), p.write())
	}},
	{name: "A write with no client and no election id", want: "PermissionDenied", bmv2: "OK", ask: func(p *peer) string {
		p.leave()
		return p.another().write()
	}},
}
