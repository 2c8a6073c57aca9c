package demo

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
)

const vipName = "web"

// prism is the real agent and data plane, driven through CONFIG_DB and watched through STATE_DB.
type prism struct{ *lab.Switch }

func startPrism(binary string) func(context.Context, *lab.Lab, lab.Weights) (balancer, error) {
	return func(ctx context.Context, l *lab.Lab, pool lab.Weights) (balancer, error) {
		if err := l.Switch.StartPrism(ctx, binary); err != nil {
			return nil, err
		}
		if err := l.Switch.AddVIP(ctx, vipName, vip, l.Servers[:len(pool)]); err != nil {
			return nil, err
		}
		_, err := l.Switch.AwaitPool(ctx, vipName, pool)
		return prism{l.Switch}, err
	}
}

func (p prism) reweigh(ctx context.Context, server *lab.Server, pool lab.Weights) error {
	if pool[server.Name] == 0 {
		return p.Set(ctx, server.Key(vipName), "admin_status", "drain")
	}
	return p.Set(ctx, server.Key(vipName), "address", server.Addr(lab.IPv4).String(), "weight", strconv.Itoa(pool[server.Name]))
}

func (p prism) observe(ctx context.Context, f *frame) error {
	if err := p.Alive(); err != nil {
		return err
	}
	status, err := p.Status(ctx, vipName)
	f.bins, f.prism, f.waitingFor = status.Bins(), &status, ""
	if !status.Settled() {
		f.waitingFor = cmp.Or(status.VIP.Reason, status.Agent.Reason, "the agent is at work")
	}
	return err
}

// ecmpGrace lets buckets that fall idle move first. With none, a busy group
// would never give a new server its share.
const ecmpGrace = time.Second

type ecmp struct{ *lab.ECMP }

func startECMP(_ context.Context, l *lab.Lab, pool lab.Weights) (balancer, error) {
	group, err := l.Switch.StartECMP(vip.Addr(), pool, ecmpGrace)
	return ecmp{group}, err
}

func (e ecmp) reweigh(_ context.Context, _ *lab.Server, pool lab.Weights) error { return e.Set(pool) }

func (e ecmp) observe(_ context.Context, f *frame) (err error) {
	f.bins, err = e.Buckets()
	f.waitingFor = ""
	if !f.pool.Met(f.bins, lab.ECMPBuckets) {
		f.waitingFor = fmt.Sprint("the buckets are ", f.bins)
	}
	return err
}
