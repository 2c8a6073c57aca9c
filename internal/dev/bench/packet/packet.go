// Package packet times the XDP program alone, by having the kernel run it over
// and over on packets that a small program in front of it makes up.
package packet

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/model"
)

//go:generate sh ../../../dataplane/xdp/generate.sh bench

// Options are the benchmark's sizes.
type Options struct {
	// Flows is the larger number of open connections. The smaller is fewFlows.
	Flows int
	// Rounds is the number of measurements of which each figure is the median.
	Rounds int
}

// MaxFlows is what the baseline's table holds without evicting.
const MaxFlows = 1_500_000

const (
	fewFlows = 1000
	// maxRound keeps a round's SYNs within the default event queue.
	maxRound     = 250_000
	baselineName = "LRU balancer"
)

// balancer is a program under test.
type balancer interface {
	program() *ebpf.Program
	// open readies it for packets of connections that are open.
	open(s *source, t traffic) error
	// verify checks what it did with the round's packets, of which last came out last.
	verify(t traffic, packets int, last []byte) error
}

// Run measures.
func Run(ctx context.Context, r *bench.Run, o Options) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("the packet benchmark loads XDP programs, which takes root")
	}
	prism, err := newPrism()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, prism.plane.Close()) }()
	s, err := newSource(r.Baseline)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	lru := &baseline{benchObjects: &s.benchObjects}
	if err := lru.configure(); err != nil {
		return err
	}

	const always = 1<<32 - 1 // flows: so many that each SYN is a new connection's
	request := func(f family, flows int, flags model.Flags) traffic {
		return traffic{service: f.vip(), flows: uint32(flows), flags: flags}
	}
	for _, m := range []struct {
		name     string
		traffic  traffic
		goal     float64
		compared bool
	}{
		{fmt.Sprintf("established_%d_flows", fewFlows), request(ipv4, fewFlows, model.ACK), 45, true},
		{fmt.Sprintf("established_%d_flows", o.Flows), request(ipv4, o.Flows, model.ACK), 45, true},
		{"new_connection_syn", traffic{service: ipv4.vip(), flows: always, flags: model.SYN}, 200, true},
		{"established_ipv6", request(ipv6, o.Flows, model.ACK), 0, false},
		{"nat_reply", traffic{service: ipv4.server(1), flows: uint32(o.Flows), flags: model.ACK, reply: true}, 0, false},
	} {
		subjects := []balancer{prism}
		if m.compared && r.Baseline {
			subjects = append(subjects, lru)
		}
		r.Stage(o.Rounds, "%s", m.name)
		ns, err := measure(ctx, r, s, m.traffic, o, subjects)
		if err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
		row := bench.Figure(m.name, ns[0], "ns")
		if m.goal > 0 {
			row = row.AtMost(m.goal)
		}
		if len(ns) > 1 {
			row = row.Beside(baselineName, ns[1])
		}
		r.Add(row)
		if len(ns) > 1 && m.traffic.flows == uint32(o.Flows) {
			r.Add(bench.Figure("share_of_baseline", 100*ns[0]/ns[1], "%").AtMost(20))
		}
	}
	return nil
}

// measure returns each subject's time for a packet, less the source's. They take
// turns, so that the machine's moods fall on all alike.
func measure(ctx context.Context, r *bench.Run, s *source, t traffic, o Options, subjects []balancer) ([]float64, error) {
	for _, b := range subjects {
		if err := b.open(s, t); err != nil {
			return nil, err
		}
	}
	packets := min(o.Flows, maxRound)
	times := make([][]float64, len(subjects))
	for round := range o.Rounds {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		t.first = uint32(uint64(round) * uint64(packets) % uint64(t.flows))
		if t.flags == model.SYN {
			t.first += MaxFlows
		}
		overhead, _, err := s.run(s.Nothing, t, packets)
		if err != nil {
			return nil, err
		}
		for i, b := range subjects {
			ns, last, err := s.run(b.program(), t, packets)
			if err == nil {
				err = b.verify(t, packets, last)
			}
			if err != nil {
				return nil, err
			}
			times[i] = append(times[i], ns-overhead)
		}
		r.Reached(round + 1)
	}
	medians := make([]float64, len(times))
	for i := range times {
		slices.Sort(times[i])
		medians[i] = times[i][o.Rounds/2]
	}
	return medians, nil
}

// family is the first 12 bytes of the benchmark's IPv6 addresses, or empty for IPv4.
type family string

const (
	ipv4 family = ""
	ipv6 family = "\x20\x01\x0d\xb8\x00\x00\x00\x00\x00\x00\x00\x00"
)

func (f family) end(last uint32, port uint16) netip.AddrPort {
	addr, _ := netip.AddrFromSlice(network.AppendUint32([]byte(f), last))
	return netip.AddrPortFrom(addr, port)
}

func (f family) vip() netip.AddrPort         { return f.end(0x0ac80001, 80) }
func (f family) server(n int) netip.AddrPort { return f.end(0x0a000000+uint32(n), 8080) }
