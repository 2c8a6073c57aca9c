package p4client_test

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/sirupsen/logrus"
	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// foreign is a target that takes any pipeline, sees no traffic, and answers reads with nothing.
type foreign struct {
	p4rt.Backend
	p4rt.DigestQueue
	config atomic.Pointer[p4v1.ForwardingPipelineConfig]
}

func (f *foreign) Pipeline() *p4v1.ForwardingPipelineConfig            { return f.config.Load() }
func (f *foreign) Verify(*p4v1.ForwardingPipelineConfig) error         { return nil }
func (f *foreign) Read([]*p4v1.Entity, func(*p4v1.Entity) error) error { return nil }
func (f *foreign) Wake() <-chan struct{}                               { return nil }
func (f *foreign) PacketsIn() []*p4v1.PacketIn                         { return nil }
func (f *foreign) Digests() p4rt.DigestQueue                           { return f }
func (f *foreign) Next(values []uint64, _ int) []uint64                { return values }
func (f *foreign) Rewind()                                             {}

func (f *foreign) Digest() (uint32, int) {
	return must(p4codec.Embedded()).P4Info.Digests[0].Preamble.Id, p4codec.DigestFields
}

func (f *foreign) Commit(config *p4v1.ForwardingPipelineConfig, _ bool) error {
	f.config.Store(config)
	return nil
}

// serveForeign starts a target whose pipeline is a changed build of ours.
func serveForeign(t *testing.T, change func(*p4config.P4Info)) p4client.Options {
	f, config := new(foreign), must(p4codec.Embedded())
	config.Cookie.Cookie++
	change(config.P4Info)
	f.config.Store(config)
	l := must(p4rt.Listen("127.0.0.1:0", p4rt.Security{}))
	served := make(chan error)
	ctx, stop := context.WithCancel(context.Background())
	go func() { served <- p4rt.Serve(ctx, l, f, 1, &logrus.Logger{Out: io.Discard}) }()
	t.Cleanup(func() {
		stop()
		equal(t, <-served, nil)
	})
	return p4client.Options{Address: l.Addr().String(), Timeout: patience}
}

func called[T interface{ GetPreamble() *p4config.Preamble }](all []T, alias string) T {
	return all[slices.IndexFunc(all, func(each T) bool { return each.GetPreamble().Alias == alias })]
}

func TestCompatiblePipelineIsKept(t *testing.T) {
	o := serveForeign(t, func(info *p4config.P4Info) {
		pins := called(info.Tables, "migrated_connection")
		pins.Size, pins.Preamble.Name = 99, "Vendor.migrated_connection"
		info.Tables = append(info.Tables, &p4config.Table{Preamble: &p4config.Preamble{Id: 1, Name: "Vendor.lease"}})
	})
	o.Replace = true
	c := connect(t, o)
	equal(t, c.Loaded(), false)
	equal(t, c.Capacity().Pins, 99)
	equal(t, must(c.Snapshot(t.Context())).Features, pipeline.Features{Divert: true})
}

func TestFirstReleasesPipelineIsKept(t *testing.T) {
	o := serveForeign(t, func(info *p4config.P4Info) {
		equal(t, proto.Unmarshal(must(os.ReadFile("../../../p4/testdata/first_release.p4info.bin")), info), nil)
	})
	o.Replace = true
	c := connect(t, o)
	equal(t, c.Loaded(), false)
	equal(t, must(c.Snapshot(t.Context())).Features, pipeline.Features{})
	errs := must(c.Write(t.Context(), updates(pipeline.Modify, pipeline.Lease{})))
	equal(t, errors.Is(errs[0], pipeline.ErrInvalid), true)
}

func TestIncompatiblePipelineIsExplained(t *testing.T) {
	o := serveForeign(t, func(info *p4config.P4Info) {
		called(info.Tables, "ecmp").Preamble.Reset()
		called(info.Tables, "vip").MatchFields[0].Bitwidth = 32
		called(info.Tables, "dip").MatchFields[0].Match = &p4config.MatchField_MatchType_{MatchType: p4config.MatchField_TERNARY}
		called(info.Actions, "vxlan").Preamble.Reset()
		called(info.Actions, "pin").Params[0].Name = "server"
		called(info.Counters, "bin_syns").Preamble.Reset()
		slices.Reverse(info.TypeInfo.Structs["event_t"].Members)
		info.DirectCounters = nil
	})
	for range 2 { // the first attempt must leave the pipeline as it was
		_, err := p4client.Connect(t.Context(), o)
		equal(t, errors.Is(err, p4client.ErrIncompatible), true)
		wantError(t, err, "table ecmp is missing", "field address of table vip has 32 bits, not 128",
			"field dip_id of table dip is matched as TERNARY, not EXACT", "table dip's action vxlan is missing",
			"action pin lacks field dip_id", "action pin has an unknown field server", "counter bin_syns is missing",
			"field signature of digest event_t is in place 2, not 1", "table migrated_connection lacks a direct counter")
	}
	o.Replace = true
	equal(t, connect(t, o).Loaded(), true)
}

func TestUnansweredCountIsNotZero(t *testing.T) {
	c := connect(t, serveForeign(t, func(*p4config.P4Info) {}))
	_, err := c.BinCounts(t.Context(), []pipeline.BinID{1})
	wantError(t, err, "0 of 2 cells")
}
