package p4client_test

import (
	"syscall"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

// endless is a plane that always has more events.
type endless struct {
	*model.Plane
	number uint32
}

func (p *endless) Free(int) {}

func (p *endless) Events(buf []pipeline.Event) int {
	for i := range buf {
		p.number++
		buf[i] = pipeline.Event{Kind: pipeline.SYN, Sig: sig + pipeline.Signature(p.number), Bin: 9999, DIP: 999, Number: p.number % (1 << pipeline.NumberBits)}
	}
	return len(buf)
}

func benchTarget(b *testing.B, plane pipeline.Plane) *p4client.Target {
	address, _ := devicetest.Serve(b, plane)
	return connect(b, p4client.Options{Address: address})
}

// cpuTime is that of both ends together.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	equal(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage), nil)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// measure reports the rate and cost of the items that step says it has done.
func measure(b *testing.B, unit string, step func() int) {
	b.ReportAllocs()
	items, start := 0, cpuTime(b)
	for b.Loop() {
		items += step()
	}
	b.ReportMetric(float64(items)/b.Elapsed().Seconds(), unit+"s/s")
	b.ReportMetric(float64(cpuTime(b)-start)/float64(items), "cpu-ns/"+unit)
}

func BenchmarkEvents(b *testing.B) {
	c := benchTarget(b, &endless{Plane: model.New(model.Options{})})
	measure(b, "event", func() int {
		batch := <-c.Events()
		defer batch.Ack()
		return len(batch.Events)
	})
}

func BenchmarkPinWrites(b *testing.B) {
	c := benchTarget(b, model.New(model.Options{}))
	var pins []pipeline.Entry
	for i := range pipeline.Signature(10_000) {
		pins = append(pins, pipeline.Pin{Sig: sig + i, DIP: 999})
	}
	measure(b, "write", func() int {
		write(b, c, pipeline.Insert, pins...)
		write(b, c, pipeline.Delete, pins...)
		return 2 * len(pins)
	})
}

// BenchmarkFence times a SYN, a read of its bin's count, and the wait for its event.
func BenchmarkFence(b *testing.B) {
	plane := model.New(model.Options{})
	address, _ := devicetest.Serve(b, plane)
	c := connect(b, p4client.Options{Address: address, PollInterval: 10 * time.Millisecond})
	write(b, c, pipeline.Insert, vip, bin, dip)
	for b.Loop() {
		plane.Send(0, syn)
		must(c.BinCounts(b.Context(), []pipeline.BinID{bin.ID}))
		(<-c.Events()).Ack()
	}
}

func BenchmarkCounters(b *testing.B) {
	c := benchTarget(b, model.New(model.Options{}))
	var dips []pipeline.Entry
	for id := range pipeline.DIPID(10_000) {
		dips = append(dips, pipeline.DIP{ID: id + 1, VIP: 1, Addr: dip.Addr})
	}
	write(b, c, pipeline.Insert, dips...)
	measure(b, "read", func() int {
		must(c.Counters(b.Context()))
		return 1
	})
}

func BenchmarkIdle(b *testing.B) {
	benchTarget(b, model.New(model.Options{}))
	measure(b, "second", func() int {
		time.Sleep(time.Second)
		return 1
	})
}
