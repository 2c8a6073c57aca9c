package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/pkg/config"
)

// Tables is a target whose entries can be read.
type Tables interface {
	Snapshot(ctx context.Context) (pipeline.Snapshot, error)
	Capacity() pipeline.Capacity
}

// Agent is what the checks need to know of an agent at one moment.
type Agent struct {
	View    *report.View
	Desired *core.Desired // nil before there is a configuration
	// Trouble is why the configuration is not being followed, and HeldRows counts
	// the rows that are in force although Redis has lost them.
	Trouble  error
	HeldRows int

	Address string
	Target  Tables // nil if LinkErr says why there is none
	LinkErr error
	// Installed returns what the core believes the target to hold.
	Installed func() (pipeline.Snapshot, error)
	// Ports are the interfaces of the agent's own switch, if it runs one.
	Ports []string
}

// Examine makes the checks that need the agent's knowledge, or its network namespace.
func Examine(ctx context.Context, a Agent) []admin.Finding {
	findings := slices.Concat(a.source(), a.target())
	if a.Target == nil || a.Desired == nil || !a.View.Settled() {
		return findings
	}
	if a.Ports == nil {
		a.Ports = xdp.Attached()
	}
	return slices.Concat(findings, a.features(), a.kernel(), a.vips(), a.servers(), a.drains(), a.returnPath(), a.headroom(), a.tables(ctx))
}

func (a Agent) source() []admin.Finding {
	c := &check{name: "input"}
	if a.Trouble != nil {
		c.fail("changes do not reach the agent: "+a.Trouble.Error(), "bring Redis back, with CONFIG_DB loaded")
	} else if a.Desired == nil {
		c.fail("SONiC's routes and neighbours have not been read yet", "wait; if this lasts, check that APPL_DB and STATE_DB answer")
	}
	if a.HeldRows > 0 {
		c.warn(fmt.Sprintf("%d rows are in force although Redis has lost them", a.HeldRows), "have their writer put them back before flush_grace_s is over")
	}
	return c.result("the agent follows CONFIG_DB and APPL_DB")
}

func (a Agent) target() []admin.Finding {
	link, program := &check{name: "target"}, &check{name: "pipeline"}
	switch {
	case a.Target != nil:
		return append(link.result("connected to %s", a.Address), program.result("it has every table, action and field that the agent needs")...)
	case errors.Is(a.LinkErr, p4client.ErrIncompatible):
		program.fail(a.LinkErr.Error(), "load this release's prism.p4, or start the agent with --replace-pipeline, which empties the target's tables")
		return program.findings
	case a.LinkErr != nil:
		link.fail(a.LinkErr.Error(), "start the target, or correct the target, device_id and TLS files of PRISM_GLOBAL or the agent's flags")
	default:
		link.fail("the agent has not connected yet", "wait; without --target it needs the configuration first")
	}
	return link.findings
}

// features warns only of what an upgrade brings. No P4 target has a lease.
func (a Agent) features() []admin.Finding {
	c := &check{name: "features"}
	for _, feature := range a.View.Status.Unavailable {
		if feature == "divert" {
			c.warn(report.Lacking(feature), "restart `prism switch` from this release, or load this release's prism.p4")
		} else {
			c.inform(report.Lacking(feature))
		}
	}
	return c.result("the target has every feature")
}

func (a Agent) vips() []admin.Finding {
	c := &check{name: "vips"}
	for _, v := range a.View.Status.VIPs {
		name := v.Config.Name
		switch {
		case v.State == core.VIPError:
			c.fail("VIP "+name+": "+v.Reason, "undo the change, or fix what the reason names; `prism show vips` follows it")
		case !v.Serving && !v.Deleted && v.State != core.VIPUpdating:
			c.fail("VIP "+name+" has no server that takes new connections", "add or enable one: `prism config dip add "+v.Config.Pool+" ADDRESS`")
		case v.State == core.VIPWaiting:
			c.warn("VIP "+name+" waits: "+v.Reason, "it goes on by itself once that has passed; `prism show connections "+name+"` lists what is left")
		case v.IncompleteBins > 0:
			c.warn(fmt.Sprintf("VIP %s has %d incomplete bins, %d of them diverted; a drain does not end before its server's bins are relearned",
				name, v.IncompleteBins, v.Update.BinsDiverted),
				"wait, or shorten the VIP's relearn_timeout; `prism show bins "+name+"` has the times")
		}
	}
	return c.result("%d configured, and each is served", len(a.View.Status.VIPs))
}

// returnPath looks for the sign of replies that go around the switch: a server
// that is sent SYNs, and of which no SYN-ACK has been seen.
func (a Agent) returnPath() []admin.Finding {
	c := &check{name: "return_path"}
	for _, v := range a.View.Status.VIPs {
		var silent []string
		for _, d := range v.DIPs {
			if d.Unanswered && d.State != core.DIPFailed {
				silent = append(silent, d.Name)
			}
		}
		if len(silent) == 0 || v.Config.ReturnPath == config.ReturnDirect {
			continue
		}
		remedy := "check that they listen, and route their replies to clients through this switch"
		if v.Config.Mode != config.ModeNAT {
			remedy += "; or, if they answer directly: `prism config vip set " + v.Config.Name + " --return-path direct`"
		}
		c.warn(fmt.Sprintf("VIP %s sends SYNs to %s and sees no replies: they are dead, or their replies bypass the switch", v.Config.Name, some(silent)), remedy)
	}
	return c.result("no server that is sent SYNs is silent")
}

// crowded is the share of a table at which doctor warns.
const crowded = 0.8

func (a Agent) headroom() []admin.Finding {
	s, size := &a.View.Status, a.Target.Capacity()
	bins, dips := 0, 0
	for _, v := range s.VIPs {
		bins, dips = bins+v.Config.Bins, dips+len(v.DIPs)
	}
	c := &check{name: "headroom"}
	var summary []string
	for _, t := range []struct {
		name       string
		used, size int
		remedy     string
	}{
		{"SCT", s.Entries, s.MaxEntries, "raise max_connections; in a SYN flood, set the VIP's syn_rate_limit"},
		{"MCT", s.Pins, s.PinCapacity, "raise mct_limit if it is set, or change fewer servers at a time; moves wait for room"},
		{"bins", bins, size.Bins, "give some VIPs fewer bins"},
		{"VIPs", len(s.VIPs), size.VIPs - 1, "move some VIPs to another switch"},
		{"servers", dips, size.DIPs - 1, "delete drained servers, or move some VIPs to another switch"},
	} {
		use := fmt.Sprintf("%s: %d of %d", t.name, t.used, t.size)
		if summary = append(summary, use); t.size > 0 && float64(t.used) >= crowded*float64(t.size) {
			c.warn(use+" in use", t.remedy)
		}
	}
	return c.result("%s", strings.Join(summary, "; "))
}
