// Package forward measures packets and connections a second from a client,
// through a switch, to servers, each in a namespace. The switch runs Prism, or
// nftables DNAT for a baseline, or only routes, for what the rest costs.
package forward

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/lab"
)

// Options size the benchmark.
type Options struct {
	// Prism is the path of the binary that runs as the switch and the agent.
	Prism string
	// Flows is how many open connections the packets belong to.
	Flows int
	// Each figure is the median of Rounds, which last Round each. The contenders
	// take turns, so that they share whatever else the machine is doing.
	Rounds int
	Round  time.Duration
}

const servers = 4

// contender is a lab whose switch forwards in one of the ways.
type contender struct {
	name  string
	start func(context.Context, *lab.Lab) (netip.AddrPort, error)

	*lab.Lab
	to netip.AddrPort
}

// Run runs the benchmark.
func Run(ctx context.Context, r *bench.Run, o Options) error {
	if err := lab.Ready(false); err != nil {
		return fmt.Errorf("the benchmark cannot run: %w", err)
	}
	contenders := []*contender{{name: "Prism", start: startPrism(o.Prism)}}
	if r.Baseline {
		contenders = append(contenders, &contender{name: "nftables DNAT", start: startDNAT}, &contender{name: "routing alone", start: startRouting})
	}
	for _, c := range contenders {
		var err error
		if c.Lab, err = lab.New(lab.Options{Servers: servers}); err != nil {
			return err
		}
		defer c.Close()
		if c.to, err = c.start(ctx, c.Lab); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	for _, figure := range []struct {
		name    string
		measure func(context.Context, *contender, Options) (float64, error)
	}{{"packets", packetRate}, {"connections", connectionRate}} {
		r.Stage(o.Rounds, "%s a second", figure.name)
		rates := make([][]float64, len(contenders))
		for round := range o.Rounds {
			for i, c := range contenders {
				rate, err := figure.measure(ctx, c, o)
				if ctx.Err() != nil {
					return ctx.Err()
				}
				if err != nil {
					return fmt.Errorf("%s: %w", c.name, err)
				}
				rates[i] = append(rates[i], rate)
			}
			r.Reached(round + 1)
		}
		row := bench.Figure(figure.name+"_per_second", median(rates[0]), "/s")
		for i, c := range contenders[1:] {
			row = row.Beside(c.name, median(rates[i+1]))
		}
		if r.Baseline {
			row = row.AtLeast(row.Baselines[0].Value)
		}
		r.Add(row)
	}
	return checkLearned(ctx, contenders[0].Switch)
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

const vipName = "web"

func startPrism(binary string) func(context.Context, *lab.Lab) (netip.AddrPort, error) {
	return func(ctx context.Context, l *lab.Lab) (netip.AddrPort, error) {
		vip := lab.IPv4.VIP(1)
		if err := l.Switch.StartPrism(ctx, binary); err != nil {
			return vip, err
		}
		if err := l.Switch.AddVIP(ctx, vipName, vip, l.Servers); err != nil {
			return vip, err
		}
		_, err := l.Switch.AwaitPool(ctx, vipName, lab.Equal(l.Servers))
		return vip, err
	}
}

// checkLearned makes sure that Prism did not owe its speed to missing connections.
func checkLearned(ctx context.Context, s *lab.Switch) error {
	status, err := s.Await(ctx, vipName, func(s lab.Status) bool { return s.Agent.Events > 0 })
	if err == nil && status.Agent.LostEvents > 0 {
		err = fmt.Errorf("the agent lost %d events", status.Agent.LostEvents)
	}
	return err
}

func startDNAT(_ context.Context, l *lab.Lab) (netip.AddrPort, error) {
	vip := lab.IPv4.VIP(1)
	var pool []string
	for i, s := range l.Servers {
		pool = append(pool, fmt.Sprintf("%d : %v", i, s.Addr(lab.IPv4)))
	}
	_, err := l.Switch.Run("nft", fmt.Sprintf(
		"table ip lb { chain vips { type nat hook prerouting priority dstnat; "+
			"ip daddr %v tcp dport %d dnat to jhash ip saddr . tcp sport mod %d map { %s }; }; }",
		vip.Addr(), vip.Port(), len(pool), strings.Join(pool, ", ")))
	if err != nil {
		err = fmt.Errorf("%w; install the nftables package, or leave the baseline out", err)
	}
	return vip, err
}

func startRouting(_ context.Context, l *lab.Lab) (netip.AddrPort, error) {
	return l.Servers[0].Service(lab.IPv4), nil
}
