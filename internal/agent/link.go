package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/agent/embedded"
	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

// The pause between attempts to reach the target doubles from minRetry to maxRetry.
// After a failure that takes an operator to fix, it is lastingRetry.
const (
	lastingRetry = 5 * time.Second
	minRetry     = 10 * time.Millisecond
	maxRetry     = 500 * time.Millisecond
)

// embeddedName stands in STATE_DB for the address of the agent's own XDP switch.
const embeddedName = "embedded"

// linkState is how the agent stands with its target.
type linkState struct {
	address string
	target  *p4client.Target // set once its tables have been adopted
	own     *embedded.Switch
	standby bool  // another agent is in charge
	err     error // why there is no target
	lasting bool  // and trying again will not fix that
}

// linkSettings are those that a connection is made with.
type linkSettings struct {
	known    bool
	address  string
	security p4rt.Security
	deviceID uint64
	poll     time.Duration
}

func (o Options) check() error {
	if o.Target == "" {
		_, err := xdp.ParsePorts(o.Ports)
		return err
	}
	if len(o.Ports) > 0 {
		return errors.New("ports are for the agent's own XDP switch; with a target, give them to `prism switch`")
	}
	// PRISM_GLOBAL may yet supply the TLS files.
	return p4rt.CheckAddress(o.Target, p4rt.Security{Insecure: true})
}

func (o Options) linkSettings(g *config.Global) linkSettings {
	if g == nil {
		if o.Target == "" {
			return linkSettings{}
		}
		defaults, _ := parse.Rows(nil)
		g = &defaults.Global
	}
	return linkSettings{
		known: true, address: cmp.Or(o.Target, g.Target), deviceID: g.DeviceID, poll: g.PollInterval,
		security: p4rt.Security{
			CAFile:   cmp.Or(o.Security.CAFile, g.TLSCA),
			CertFile: cmp.Or(o.Security.CertFile, g.TLSCert),
			KeyFile:  cmp.Or(o.Security.KeyFile, g.TLSKey),
			Insecure: o.Security.Insecure,
		},
	}
}

// keepLink keeps the loop connected to the target that the settings name.
func (a *agent) keepLink(ctx context.Context) {
	var last linkSettings
	follow(ctx, &a.global, a.options.linkSettings, func(ctx context.Context, s linkSettings) {
		if last.known && last.address == "" && s.address != "" {
			a.log.Warn("a target is set, so the agent leaves its own XDP switch; `prism switch detach` takes that off the ports")
		}
		last = s
		for retry := minRetry; s.known && ctx.Err() == nil; retry = min(2*retry, maxRetry) {
			began := time.Now()
			failure := a.runSession(ctx, s)
			if ctx.Err() == nil {
				a.link.set(failure)
			}
			if time.Since(began) > maxRetry {
				retry = minRetry
			}
			if failure.lasting {
				retry = lastingRetry
			}
			pause.For(ctx, retry)
		}
	})
}

// runSession makes one connection and serves it. It returns why that ended.
func (a *agent) runSession(ctx context.Context, s linkSettings) linkState {
	state := linkState{address: cmp.Or(s.address, embeddedName)}
	if s.address == "" {
		if state.own, state.err = a.startSwitch(ctx, s); state.err != nil {
			if state.standby = errors.Is(state.err, xdp.ErrBusy); state.standby {
				state.err = fmt.Errorf("standing by: %w", state.err)
			}
			state.lasting = !state.standby && !errors.Is(state.err, embedded.ErrNoPorts)
			return state
		}
		defer state.own.Close()
		s.address, s.security = state.own.Address(), p4rt.Security{}
	}
	if state.err = p4rt.CheckAddress(s.address, s.security); state.err != nil {
		state.lasting = true
		return state
	}
	t, err := p4client.Connect(ctx, p4client.Options{
		Address: s.address, Security: s.security, DeviceID: s.deviceID, PollInterval: s.poll,
		Timeout: a.options.TargetTimeout, Replace: a.options.ReplacePipeline || state.own != nil,
		Standby: func() {
			a.link.set(linkState{address: state.address, standby: true, err: errors.New("standing by: another agent is in charge of " + state.address)})
		},
	})
	if err == nil {
		defer t.Close()
		err = a.serve(ctx, t, state)
	}
	return linkState{address: state.address, err: fmt.Errorf("no target: %w", err), lasting: errors.Is(err, p4client.ErrIncompatible)}
}

func (a *agent) startSwitch(ctx context.Context, s linkSettings) (*embedded.Switch, error) {
	return embedded.Start(ctx, embedded.Options{
		StateDir: a.dir.Path(""), DeviceID: s.deviceID, Ports: a.options.Ports, EventBuffer: a.options.EventBuffer,
		ConfigDB: a.db.config, Log: a.log,
		Configured: func() (map[string]uint16, bool) {
			if snapshot := a.snapshot.get(); snapshot != nil {
				return snapshot.Config.Ports, true
			}
			return nil, false
		},
	})
}
