package orchagent

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	renewPeriod = time.Second
	// holdDown is how long an advertised VIP may go unserved. Withdrawing sends
	// its open connections to other switches, which a blip is not worth.
	holdDown = 3 * time.Second
	// startHoldDown takes its place at the start, while probes and routes come in.
	startHoldDown = 15 * time.Second
	// silenceLimit is how long the last Set is believed.
	silenceLimit = 30 * time.Second
)

// Advertiser has BGP announce the address of each VIP that asks for it, while
// the VIP can be served. Its methods are safe for concurrent use.
type Advertiser struct {
	log  logrus.FieldLogger
	wake chan struct{}
	// writing is held, as a lock that can be given up on, around the use of leases.
	writing chan struct{}
	leases  leases

	mu        sync.Mutex
	names     map[string]bool // the VIPs whose rows ask; nil before Configure
	vips      []vipState
	firstSet  time.Time
	latestSet time.Time
	served    map[netip.Addr]time.Time // when each address last was
}

type vipState struct {
	name    string
	addr    netip.Addr
	serving bool
}

// NewAdvertiser returns an Advertiser that writes to APPL_DB. It leaves the
// advertisements of an earlier run as they are until it knows better.
func NewAdvertiser(appl *sonic.DB, log logrus.FieldLogger) *Advertiser {
	return &Advertiser{log: log, wake: make(chan struct{}, 1), writing: make(chan struct{}, 1), leases: leases{db: appl, log: log}}
}

// Configure says which VIPs ask to be advertised. It withdraws the others before
// it returns, so call it before the balancer acts on c. That takes a second at
// most, and after an error Run goes on trying.
func (a *Advertiser) Configure(ctx context.Context, c config.Config) error {
	names := map[string]bool{}
	for name, vip := range c.VIPs {
		if vip.Advertise {
			names[name] = true
		}
	}
	a.mu.Lock()
	withdraw := a.names == nil && len(names) == 0
	for name := range a.names {
		withdraw = withdraw || !names[name]
	}
	a.names = names
	a.mu.Unlock()
	if !withdraw {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return a.sync(ctx, time.Now())
}

// Set says which VIPs can be served. It does no I/O. Call it about once a second
// while the target is under control: after 30 s without, everything is withdrawn.
func (a *Advertiser) Set(vips []core.VIPStatus) { a.set(vips, time.Now()) }

func (a *Advertiser) set(vips []core.VIPStatus, now time.Time) {
	var states []vipState
	for _, v := range vips {
		if v.Config.Advertise && !v.Deleted {
			states = append(states, vipState{v.Config.Name, v.Config.Address, v.Serving})
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.firstSet.IsZero() {
		a.firstSet = now
	}
	if !slices.Equal(states, a.vips) {
		signal(a.wake)
	}
	a.vips, a.latestSet = states, now
}

// Run keeps the advertisements up until ctx ends. It then leaves them in place,
// so that a restart does not flap a route. Unless renewed, they lapse.
func (a *Advertiser) Run(ctx context.Context) {
	tick := time.NewTicker(renewPeriod)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-a.wake:
		case <-tick.C:
		case <-ctx.Done():
			return
		}
		err := a.sync(ctx, time.Now())
		if err != nil && !failing && ctx.Err() == nil {
			a.log.WithError(err).Warn("cannot write the VIPs' advertisements; trying again")
		}
		failing = err != nil
	}
}

func (a *Advertiser) sync(ctx context.Context, now time.Time) error {
	select {
	case a.writing <- struct{}{}:
		defer func() { <-a.writing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	plan, decided := a.plan(now)
	if !decided {
		return nil
	}
	return a.leases.apply(ctx, plan)
}

// plan returns true for an address to advertise, and false for one to leave as
// it is. Every other is to be withdrawn. VIPs that share an address keep it
// while any of them is served.
func (a *Advertiser) plan(now time.Time) (plan map[netip.Addr]bool, decided bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.names == nil || len(a.names) > 0 && a.firstSet.IsZero() {
		return nil, false
	}
	plan = map[netip.Addr]bool{}
	if now.Sub(a.latestSet) >= silenceLimit {
		return plan, true
	}
	served := map[netip.Addr]time.Time{}
	for _, v := range a.vips {
		if a.names[v.name] {
			plan[v.addr] = plan[v.addr] || v.serving
			if served[v.addr] = a.served[v.addr]; plan[v.addr] {
				served[v.addr] = now
			}
		}
	}
	a.served = served
	maps.DeleteFunc(plan, func(addr netip.Addr, _ bool) bool {
		if served[addr].IsZero() {
			return now.Sub(a.firstSet) >= startHoldDown
		}
		return now.Sub(served[addr]) >= holdDown
	})
	return plan, true
}
