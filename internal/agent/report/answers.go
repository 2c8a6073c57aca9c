package report

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Connection words an entry of the SCT.
func Connection(c core.Connection) admin.Connection {
	return admin.Connection{
		VIP: c.VIP, Signature: c.Sig.String(), Client: client(c), Bin: c.Bin, DIP: c.DIP,
		State: c.State.String(), Age: roundedSeconds(c.Age), Pinned: c.Pinned,
	}
}

// UnknownVIP is the error for a name that is not among the known ones.
func UnknownVIP(name string, known []string) error {
	if len(known) == 0 || len(known) > 10 {
		return fmt.Errorf("unknown VIP %s; `prism show vips` lists them", schema.Quote(name))
	}
	return schema.Unknown("VIP", name, known)
}

// StateNames lists the states that a connection can be in.
func StateNames() []string {
	var names []string
	for s := core.HalfOpen; int(s) < core.NumStates; s++ {
		names = append(names, s.String())
	}
	return names
}

// Matcher returns the test of a filter, apart from its VIP and its limit.
func Matcher(f admin.Filter) (func(core.Connection) bool, error) {
	var state core.State
	for i, name := range StateNames() {
		if name == f.State {
			state = core.HalfOpen + core.State(i)
		}
	}
	if f.State != "" && state == 0 {
		return nil, fmt.Errorf("no connection has the state %q; use one of %s", f.State, strings.Join(StateNames(), ", "))
	}
	isClient := func(c core.Connection) bool { return f.Client.Contains(c.Client.Addr()) }
	if f.Client.Addr().Is6() {
		if !f.Client.IsSingleIP() {
			return nil, fmt.Errorf("cannot filter by %v: only a hash of an IPv6 client is kept, so give one whole address", f.Client)
		}
		hash := pipeline.Sign(0, netip.AddrPortFrom(f.Client.Addr(), 0)).Client() >> 16
		isClient = func(c core.Connection) bool { return !c.Client.Addr().IsValid() && c.Sig.Client()>>16 == hash }
	}
	return func(c core.Connection) bool {
		return (f.DIP == "" || c.DIP == f.DIP) && (state == 0 || c.State == state) && (!f.Pinned || c.Pinned) &&
			(f.Port == 0 || uint16(c.Sig) == f.Port) && (!f.Client.IsValid() || isClient(c))
	}, nil
}

// Bin words one of a VIP's bins.
func Bin(vip string, b core.BinStatus) admin.Bin {
	status := "steady"
	switch {
	case b.Diverted:
		status = "diverted"
	case b.Relearning:
		status = "relearning"
	case b.Incomplete:
		status = "incomplete"
	case b.MovingTo != "":
		status = "moving"
	}
	return admin.Bin{
		VIP: vip, Bin: b.Index, DIP: b.DIP, Status: status, MovingTo: b.MovingTo,
		Connections: b.Connections, Pinned: b.Pinned, RelearnLeft: secondsUp(b.RelearnLeft),
	}
}

// Preview sums up the core's forecasts, and sets them against the MCT's room.
func Preview(forecasts []core.Forecast, s *core.Status) admin.Preview {
	p := admin.Preview{VIPs: []admin.Forecast{}, MCTFree: max(s.PinCapacity-s.Pins, 0)}
	for _, f := range forecasts {
		p.VIPs = append(p.VIPs, admin.Forecast{VIP: f.VIP, Bins: f.Bins, Pins: f.Pins, Cut: f.Cut, Refusal: f.Refusal, NoRoom: f.NoRoom})
		p.Bins, p.Pins, p.Cut = p.Bins+f.Bins, p.Pins+f.Pins, p.Cut+f.Cut
	}
	p.Fits = p.Pins <= p.MCTFree
	return p
}
