package p4client_test

import (
	"errors"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

func TestFeaturesAreThePlanes(t *testing.T) {
	for _, old := range []bool{false, true} {
		address, _ := devicetest.Serve(t, model.New(model.Options{FirstRelease: old}))
		c := connect(t, p4client.Options{Address: address, Timeout: patience})
		equal(t, must(c.Snapshot(t.Context())).Features, pipeline.Features{Divert: !old, Lease: !old})
	}
}

func TestALapseBindsOnlyAClientThatKnowsOfLeases(t *testing.T) {
	plane := model.New(model.Options{})
	address, _ := devicetest.Serve(t, plane)
	o := p4client.Options{Address: address, Timeout: patience}
	c, held := connect(t, o), pipeline.Bin{ID: bin.ID, DIP: dip.ID, Hold: true}
	var now time.Duration
	sendLateSYN := func() model.Verdict {
		now += 2 * pipeline.LeaseTime
		return plane.Send(now, syn).Verdict
	}
	reconnect := func() {
		c.Close()
		c = connect(t, o)
	}
	write(t, c, pipeline.Modify, pipeline.Lease{})
	write(t, c, pipeline.Insert, vip, dip, held)
	equal(t, sendLateSYN(), model.Fixed)

	reconnect()
	for _, e := range []pipeline.Entry{pipeline.Lease{}, held} {
		errs := must(c.Write(t.Context(), updates(pipeline.Modify, e, dip)))
		equal(t, errors.Is(errs[0], pipeline.ErrLapsed), true)
		equal(t, errs[1], nil)
	}
	write(t, c, pipeline.Modify, pipeline.Lease{Action: pipeline.LeaseAcknowledge}, held)
	equal(t, sendLateSYN(), model.Fixed)

	reconnect()
	write(t, c, pipeline.Modify, held)
	equal(t, sendLateSYN(), model.Held)
}
