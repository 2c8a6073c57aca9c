package show

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
)

// This file has the pages that only a running agent can fill.

// Bins lists bins.
func Bins(ctx context.Context, agent admin.Backend, vip string) (*Page, error) {
	bins, err := agent.Bins(ctx, vip)
	t := table("VIP", "Bin", "DIP", "Status", "Moving to", "Connections", "Pinned", "Relearn left")
	for _, b := range bins {
		left := ""
		if b.RelearnLeft > 0 {
			left = (time.Duration(b.RelearnLeft) * time.Second).String()
		}
		t.row(b.VIP, b.Bin, b.DIP, b.Status, b.MovingTo, b.Connections, b.Pinned, left)
	}
	return &Page{Blocks: []Block{t}, JSON: map[string]any{"bins": append([]admin.Bin{}, bins...)}}, err
}

// Trace words one client's way through the pipeline.
func Trace(t admin.Trace) *Page {
	var form Block
	form.field("VIP", t.VIP+" ("+t.Address+")")
	form.field("Client", t.Client)
	if t.Signature != "" {
		bin := fmt.Sprintf("%d, owned by %s", t.Bin, cmp.Or(t.BinDIP, "no server"))
		if t.DivertedTo != "" {
			bin += "; its SYNs are held, and pinned to " + t.DivertedTo
		} else if t.Held {
			bin += "; its SYNs are held"
		}
		if t.Relearn {
			bin += "; being relearned"
		}
		pin := "none"
		if t.Pinned {
			pin = "to " + cmp.Or(t.DIP, "a server that is gone")
		} else if t.UnderTest {
			pin = "none; the MCT counts its packets, to test whether it lives"
		}
		form.field("Signature", t.Signature)
		form.field("Bin", bin)
		form.field("Pin", pin)
	}
	if t.DIP != "" {
		form.field("Server", fmt.Sprintf("%s (%s), by %s", t.DIP, t.Server, t.Mode))
		form.field("Next hop", t.NextHop)
	}
	if c := t.Connection; c != nil {
		form.field("SCT", fmt.Sprintf("%s on %s for %.1f s", c.State, c.DIP, c.Age))
	} else {
		form.field("SCT", "no such connection is known")
	}
	form.field("Verdict", t.Verdict)
	return &Page{Blocks: []Block{form}, JSON: t}
}

// Doctor lists findings, each problem with its remedy.
func Doctor(findings []admin.Finding) *Page {
	var list Block
	count := map[admin.Severity]int{}
	for _, f := range findings {
		count[f.Severity]++
		list.line("%-8s %-15s %s", f.Severity, f.Check, f.Detail)
		if f.Remedy != "" {
			list.line("%-8s %-15s remedy: %s", "", "", f.Remedy)
		}
	}
	var summary Block
	summary.line("Errors: %d. Warnings: %d.", count[admin.Failure], count[admin.Warning])
	return &Page{Blocks: []Block{list, summary}, JSON: map[string]any{
		"findings": findings, "errors": count[admin.Failure], "warnings": count[admin.Warning],
	}}
}
