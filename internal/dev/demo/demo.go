// Package demo changes a pool under real TCP, first behind Prism and then behind
// Linux's resilient ECMP, and shows what becomes of the connections.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
)

// Options are the demo's choices.
type Options struct {
	// Prism is the path of the binary that runs as the switch and the agent.
	Prism string
	// BMv2 runs the P4 program on BMv2, in place of the XDP switch.
	BMv2 bool
	// Duration is how long traffic runs, half of it on each balancer.
	Duration time.Duration
	// Terminal redraws a table in place. Without it Out gets plain lines.
	Terminal bool
	Color    bool
	Out      io.Writer
}

const (
	servers = 5
	refresh = 200 * time.Millisecond
)

var vip = lab.IPv4.VIP(1)

// A step gives one server a new weight. The pool begins with all but the last at weight 1.
type step struct {
	name           string
	server, weight int
}

var steps = []step{
	{"add s5", 4, 1},
	{"give s1 weight 3", 0, 3},
	{"drain s2", 1, 0},
}

// A balancer is one of the two that are compared, serving vip in a lab of its own.
type balancer interface {
	// reweigh gives a server the weight that it has in pool.
	reweigh(ctx context.Context, server *lab.Server, pool lab.Weights) error
	// observe fills in what the balancer says of itself.
	observe(ctx context.Context, f *frame) error
}

type contender struct {
	title   string
	network lab.Options
	start   func(context.Context, *lab.Lab, lab.Weights) (balancer, error)
}

// Run runs the demo, and fails if Prism broke or refused a connection. It leaves
// nothing behind, also when ctx is cancelled.
func Run(ctx context.Context, o Options) error {
	if err := lab.Ready(o.BMv2); err != nil {
		return fmt.Errorf("the demo cannot run: %w", err)
	}
	load, title := lab.Load{To: vip, Long: 1000, Rate: 1000, Lifetime: 100 * time.Millisecond}, "Prism on XDP"
	if o.BMv2 { // it forwards a few thousand packets a second
		load.Long, load.Rate, title = 100, 50, "Prism on BMv2"
	}
	out := &output{w: o.Out}
	var view view = &plainView{out: out}
	if o.Terminal {
		view = &terminalView{out: out, color: o.Color}
	}
	defer view.close()
	view.begin(load)

	var results []frame
	for _, c := range []contender{
		{title, lab.Options{Servers: servers, BMv2: o.BMv2}, startPrism(o.Prism)},
		{"Linux resilient ECMP", lab.Options{Servers: servers}, startECMP},
	} {
		result, err := c.run(ctx, load, o.Duration/2, func(f frame) error {
			view.show(f)
			return out.err
		})
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.title, err)
		}
		results = append(results, result)
	}
	view.end(results)
	if r := results[0].traffic; r.Broken+r.Refused > 0 {
		return errors.New("connections were lost behind Prism: " + r.String())
	}
	return out.err
}

// run takes one balancer through the steps, and returns its last frame.
func (c contender) run(ctx context.Context, load lab.Load, length time.Duration, show func(frame) error) (frame, error) {
	f := frame{title: c.title, length: length}
	l, err := lab.New(c.network)
	if err != nil {
		return f, err
	}
	defer l.Close()
	pool := lab.Equal(l.Servers[:servers-1])
	b, err := c.start(ctx, l, pool)
	if err != nil {
		return f, err
	}
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	traffic, err := l.Start(ctx, load)
	if err != nil {
		return f, err
	}
	defer func() {
		abandon()
		traffic.Stop()
	}()

	// Each step lasts its share of the time, and longer if the balancer needs it.
	share := length / time.Duration(len(steps)+1)
	for began, stepBegan := time.Now(), time.Now(); ; time.Sleep(refresh) {
		f.elapsed, f.pool, f.traffic = time.Since(began), maps.Clone(pool), traffic.Report()
		if err := errors.Join(ctx.Err(), b.observe(ctx, &f)); err != nil {
			return f, err
		}
		if err := show(f); err != nil {
			return f, err
		}
		switch waited := time.Since(stepBegan); {
		case waited > share+lab.AwaitLimit:
			return f, fmt.Errorf("the pool has not settled after %v: %s", lab.AwaitLimit, f.waitingFor)
		case f.waitingFor != "" || f.elapsed < share*time.Duration(f.steps+1):
		case f.steps == len(steps):
			f.traffic, f.final = traffic.Stop(), true
			return f, errors.Join(ctx.Err(), show(f))
		default:
			s := steps[f.steps]
			pool[l.Servers[s.server].Name] = s.weight
			if err := b.reweigh(ctx, l.Servers[s.server], pool); err != nil {
				return f, err
			}
			f.steps, stepBegan = f.steps+1, time.Now()
		}
	}
}
