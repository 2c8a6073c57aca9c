package doctor_test

import (
	"context"
	"io"
	"slices"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4config"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// otherProgram is an idle target with a pipeline of its own. An agent that wrote to it would panic.
type otherProgram struct {
	p4rt.Backend
	p4rt.DigestQueue
	config *p4v1.ForwardingPipelineConfig
}

func (o otherProgram) Pipeline() *p4v1.ForwardingPipelineConfig { return o.config }
func (o otherProgram) Wake() <-chan struct{}                    { return nil }
func (o otherProgram) PacketsIn() []*p4v1.PacketIn              { return nil }
func (o otherProgram) Digests() p4rt.DigestQueue                { return o }
func (o otherProgram) Digest() (uint32, int)                    { return 1, 1 }
func (o otherProgram) Next(values []uint64, _ int) []uint64     { return values }
func (o otherProgram) Rewind()                                  {}

func TestPipeline(t *testing.T) {
	const lacking = "migrated_connection"
	config, err := p4codec.Embedded()
	pipetest.Must(t, err)
	config.Cookie.Cookie++
	config.P4Info.Tables = slices.DeleteFunc(config.P4Info.Tables, func(table *p4config.Table) bool { return table.Preamble.Alias == lacking })

	r := agenttest.New(t)
	r.StopTarget()
	l, err := p4rt.Listen(r.Options.Target, p4rt.Security{})
	pipetest.Must(t, err)
	served := make(chan error)
	ctx, stop := context.WithCancel(context.Background())
	go func() { served <- p4rt.Serve(ctx, l, otherProgram{config: config}, 1, &logrus.Logger{Out: io.Discard}) }()
	t.Cleanup(func() {
		stop()
		pipetest.Must(t, <-served)
	})
	r.AddWeb(1)
	r.Start()
	expect(t, awaitFinding(t, r, "pipeline", lacking), admin.Failure, "--replace-pipeline")
}
