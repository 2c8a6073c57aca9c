package agent

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/doctor"
	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/agent/trace"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// backend answers on the agent's socket. It takes the loop for one short
// question at a time, and does the rest on the caller's goroutine.
type backend struct{ *agent }

func (b backend) ask(ctx context.Context, f func(core *core.Balancer, now time.Duration)) error {
	return b.loop.do(ctx, func() { f(b.loop.core, b.loop.now()) })
}

// inTurns reads a sequence of the core's on the loop, a turn at a time, and passes it to visit off the loop.
func inTurns[T any](ctx context.Context, l *loop, seq iter.Seq[T], visit func(T)) error {
	next, stop := iter.Pull(seq)
	defer stop()
	var page []T
	for more := true; more; page = page[:0] {
		err := l.do(ctx, func() {
			for end := l.now() + turnTime; more && l.now() < end; {
				var item T
				if item, more = next(); more {
					page = append(page, item)
				}
			}
		})
		if err != nil {
			return err
		}
		for _, item := range page {
			visit(item)
		}
	}
	return nil
}

func (b backend) view(ctx context.Context) (v *report.View, err error) {
	err = b.loop.do(ctx, func() { v = b.loop.view() })
	return v, err
}

// settled is view for a question that only a configured core with a target can answer.
func (b backend) settled(ctx context.Context) (*report.View, error) {
	v, err := b.view(ctx)
	if err == nil && !v.Settled() {
		err = errors.New("the agent is not ready: " + b.describe(v, b.link.get()).Reason)
	}
	return v, err
}

// vips returns the VIP of that name, or all for "".
func (b backend) vips(ctx context.Context, name string) ([]core.VIPStatus, error) {
	v, err := b.settled(ctx)
	if err != nil {
		return nil, err
	}
	if name == "" {
		return v.Status.VIPs, nil
	}
	var names []string
	for i, vip := range v.Status.VIPs {
		if vip.Config.Name == name {
			return v.Status.VIPs[i : i+1], nil
		}
		names = append(names, vip.Config.Name)
	}
	return nil, report.UnknownVIP(name, names)
}

func (b backend) Connections(ctx context.Context, f admin.Filter, send func([]admin.Connection) error) error {
	matches, err := report.Matcher(f)
	if err != nil {
		return err
	}
	vips, err := b.vips(ctx, f.VIP)
	if err != nil {
		return err
	}
	sent := 0
	for _, vip := range vips {
		var cursor core.Cursor
		for done := false; !done && (f.Limit <= 0 || sent < f.Limit); {
			var page []core.Connection
			err := b.ask(ctx, func(core *core.Balancer, now time.Duration) {
				page, cursor, done = core.Connections(now, vip.Config.Name, cursor)
			})
			var rows []admin.Connection
			for _, c := range page {
				if matches(c) && (f.Limit <= 0 || sent < f.Limit) {
					rows, sent = append(rows, report.Connection(c)), sent+1
				}
			}
			if err == nil && len(rows) > 0 {
				err = send(rows)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (b backend) Bins(ctx context.Context, name string) ([]admin.Bin, error) {
	vips, err := b.vips(ctx, name)
	var rows []admin.Bin
	for i := 0; i < len(vips) && err == nil; i++ {
		var bins []core.BinStatus
		name := vips[i].Config.Name
		err = b.ask(ctx, func(core *core.Balancer, now time.Duration) { bins = core.Bins(now, name) })
		for _, bin := range bins {
			rows = append(rows, report.Bin(name, bin))
		}
	}
	return rows, err
}

func (b backend) Trace(ctx context.Context, name string, client netip.AddrPort) (admin.Trace, error) {
	if name == "" {
		return admin.Trace{}, errors.New("name the VIP to trace")
	}
	vips, err := b.vips(ctx, name)
	if err != nil {
		return admin.Trace{}, err
	}
	link := b.link.get()
	if link.target == nil {
		return admin.Trace{}, errors.New("the agent has no target to read; see `prism show status`")
	}
	var known trace.Known
	err = b.ask(ctx, func(core *core.Balancer, now time.Duration) {
		if c, ok := core.Lookup(now, name, client); ok {
			known.Connection = new(report.Connection(c))
		}
		if vips[0].Update.BinsDiverted > 0 {
			known.Bins = core.Bins(now, name)
		}
	})
	if err != nil {
		return admin.Trace{}, err
	}
	return trace.Follow(ctx, link.target, &vips[0], client, known)
}

func (b backend) Doctor(ctx context.Context) ([]admin.Finding, error) {
	v, err := b.view(ctx)
	if err != nil {
		return nil, err
	}
	link := b.link.get()
	p := doctor.Agent{
		View: v, Desired: b.desired.get(), Address: link.address, LinkErr: link.err, Trouble: b.source.Trouble(), HeldRows: b.source.Held(),
		Installed: func() (s pipeline.Snapshot, err error) {
			err = inTurns(ctx, b.loop, b.loop.core.Installed(), s.Add)
			return s, err
		},
	}
	if link.target != nil {
		p.Target = link.target
	}
	if link.own != nil {
		p.Ports = link.own.Ports()
	}
	return doctor.Examine(ctx, p), nil
}

func (b backend) Preview(ctx context.Context, rows map[string]map[string]string) (admin.Preview, error) {
	v, err := b.settled(ctx)
	if err != nil {
		return admin.Preview{}, err
	}
	var forecasts []core.Forecast
	err = inTurns(ctx, b.loop, b.loop.core.Preview(b.source.Preview(rows)), func(f core.Forecast) { forecasts = append(forecasts, f) })
	return report.Preview(forecasts, &v.Status), err
}

func (b backend) Cheapest(ctx context.Context, pool string, n int) (names []string, err error) {
	v, err := b.settled(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(v.Status.VIPs, func(s core.VIPStatus) bool { return s.Config.Pool == pool }) {
		return nil, fmt.Errorf("no VIP uses the pool %s", schema.Quote(pool))
	}
	var refusal error
	err = b.ask(ctx, func(core *core.Balancer, now time.Duration) { names, refusal = core.Cheapest(now, pool, n) })
	return names, errors.Join(err, refusal)
}
