// Package trace follows one client's packet through a target's tables, in the
// order of the pipeline's stages.
package trace

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Tables is a target whose entries can be read by key.
type Tables interface {
	Lookup(ctx context.Context, key pipeline.Entry) (pipeline.Entry, error)
}

// Known is what the agent knows, and the target's tables do not say.
type Known struct {
	Connection *admin.Connection // the client's entry in the SCT, or nil
	Bins       []core.BinStatus  // the VIP's bins; nil will do if none is diverted
}

// divertedTo returns the server that gets a bin's new connections in place of its owner, or "".
func (k Known) divertedTo(bin int) string {
	if bin < len(k.Bins) && k.Bins[bin].Diverted {
		return k.Bins[bin].MovingTo
	}
	return ""
}

// Follow says where the target sends a client's packets. The core's view of the
// VIP lends only its address and the servers' names.
func Follow(ctx context.Context, tables Tables, v *core.VIPStatus, client netip.AddrPort, known Known) (admin.Trace, error) {
	addr := netip.AddrPortFrom(v.Config.Address, v.Config.Port)
	t := admin.Trace{VIP: v.Config.Name, Address: addr.String(), Client: client.String(), Connection: known.Connection}
	if client.Addr().Is4() != addr.Addr().Is4() {
		return t, fmt.Errorf("%v cannot be a client of %v: they are of different address families", client, addr)
	}
	r := &reader{ctx: ctx, tables: tables}
	vip, found := lookup(r, pipeline.VIP{Addr: addr})
	if !found || vip.BinCount == 0 {
		t.Verdict = "the target has no entry for the VIP, so the packet is routed like any other"
		return t, r.err
	}
	sig := pipeline.Sign(vip.ID, client)
	id := sig.Bin(vip.BinBase, vip.BinCount)
	bin, _ := lookup(r, pipeline.Bin{ID: id})
	pin, inMCT := lookup(r, pipeline.Pin{Sig: sig})
	t.Signature, t.Bin, t.BinID = sig.String(), int(id-vip.BinBase), uint32(id)
	t.BinDIP, t.Held, t.Relearn = name(v, bin.DIP), bin.Hold, bin.Relearn
	if bin.Hold {
		t.DivertedTo = known.divertedTo(t.Bin)
	}
	t.Pinned, t.UnderTest = pin.DIP != 0, inMCT && pin.DIP == 0

	chosen, how := bin.DIP, "by its bin"
	if t.Pinned {
		chosen, how = pin.DIP, "by its pin"
	}
	if chosen == 0 {
		t.Verdict = "dropped: its bin has no server"
		return t, r.err
	}
	dip, found := lookup(r, pipeline.DIP{ID: chosen})
	if !found {
		t.Verdict = fmt.Sprintf("dropped: the target has no entry for %s; run `prism doctor`", name(v, chosen))
		return t, r.err
	}
	t.DIP, t.Server, t.NextHop = name(v, chosen), dip.Addr.String(), describe(dip.Hop)
	t.Mode = map[pipeline.Mode]string{pipeline.NAT: "nat", pipeline.NextHop: "nexthop", pipeline.VXLAN: "vxlan"}[dip.Mode]
	t.Verdict = "forwarded to " + t.DIP + " " + how
	if vip.Closed {
		t.Verdict += "; a SYN is dropped, since the VIP takes no new connections"
	} else if t.DivertedTo != "" && !t.Pinned {
		t.Verdict += "; a new connection is diverted to " + t.DivertedTo
	}
	return t, r.err
}

// reader keeps the first error of a series of lookups.
type reader struct {
	ctx    context.Context
	tables Tables
	err    error
}

func lookup[T pipeline.Entry](r *reader, key T) (entry T, found bool) {
	e, err := r.tables.Lookup(r.ctx, key)
	if err != nil && !errors.Is(err, pipeline.ErrNotFound) && r.err == nil {
		r.err = fmt.Errorf("reading the target's tables: %w", err)
	}
	entry, found = e.(T)
	return entry, found && err == nil
}

func name(v *core.VIPStatus, id pipeline.DIPID) string {
	if id == 0 {
		return ""
	}
	for _, d := range v.DIPs {
		if d.ID == id {
			return d.Name
		}
	}
	return fmt.Sprintf("the unknown server %d", id)
}

func describe(h pipeline.Hop) string {
	if h == (pipeline.Hop{}) {
		return "left to the switch's routing"
	}
	text := fmt.Sprintf("%v on port %d", net.HardwareAddr(h.DstMAC[:]), h.Port)
	if h.VLAN != 0 {
		text += fmt.Sprintf(", VLAN %d", h.VLAN)
	}
	return text
}
