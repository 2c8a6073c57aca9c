package show

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/sonic/statedb"
)

// Status is the agent's own page, with the rows that it refuses.
func (s *State) Status(ctx context.Context) (*Page, error) {
	errs, err := statedb.ReadErrors(ctx, s.db)
	if err != nil {
		return nil, err
	}
	a := s.agent
	var form Block
	form.field("Status", cmp.Or(a.Status, "absent"))
	if a.Status != "" {
		form.field("Reason", a.Reason)
		form.field("Version", a.Version)
		form.field("Target", a.Target)
		form.field("Uptime", time.Duration(max(a.Heartbeat-a.Started, 0))*time.Second)
		form.field("SCT", fmt.Sprintf("%d of %d connections", a.SCTEntries, a.SCTCapacity))
		form.field("MCT", fmt.Sprintf("%d of %d pins, %d idle tests", a.MCTEntries, a.MCTCapacity, a.MCTTests))
		form.field("Events", fmt.Sprintf("%d read, %d lost", a.Events, a.LostEvents))
		form.field("Connections", fmt.Sprintf("%d untracked, %d cut", a.Untracked, a.Cut))
		form.field("SYNs", fmt.Sprintf("%d held, %d diverted, %d dropped", a.HeldSYNs, a.DivertedSYNs, a.DroppedSYNs))
		form.field("Lease lapses", a.LeaseLapses)
		form.field("Write errors", a.WriteErrors)
		form.field("Unavailable", a.Unavailable)
	}
	p := &Page{Blocks: []Block{form}, JSON: struct {
		statedb.Agent
		Stale       bool            `json:"stale"`
		StaleReason string          `json:"stale_reason,omitempty"`
		Errors      []statedb.Error `json:"errors"`
	}{a, s.stale != "", s.stale, errs}}
	if s.stale != "" {
		p.Warning = s.page(nil).Warning
	}
	if len(errs) > 0 {
		t := table("Refused row", "Reason")
		for _, e := range errs {
			t.row(e.Key, e.Reason)
		}
		p.Blocks = append(p.Blocks, t)
	}
	return p, nil
}

// VIPs lists the VIP of that name, or all for "". So do the other pages.
func (s *State) VIPs(ctx context.Context, vip string) (*Page, error) {
	rows, err := s.vips(ctx, vip)
	t := table("VIP", "Address", "Mode", "Pool", "Status", "Bins", "Connections", "Pinned", "Reason")
	for _, v := range rows {
		t.row(v.Name, endpoint(v.Address, v.Port), v.Mode, v.Pool, v.Status, v.Bins, v.Connections, v.Pinned, v.Reason)
	}
	return s.page(map[string]any{"vips": rows}, t), err
}

func (s *State) vips(ctx context.Context, vip string) ([]statedb.VIP, error) {
	return ofVIP(ctx, s, vip, statedb.ReadVIPs, func(v statedb.VIP) string { return v.Name })
}

// DIPs lists servers.
func (s *State) DIPs(ctx context.Context, vip string) (*Page, error) {
	rows, err := s.dips(ctx, vip)
	t := table("VIP", "DIP", "Address", "Weight", "Admin", "Status", "Bins", "Connections", "Pinned", "Reason")
	for _, d := range rows {
		t.row(d.VIP, d.Name, endpoint(d.Address, d.Port), d.Weight, d.AdminStatus, d.Status, d.Bins, d.Connections, d.Pinned, d.Reason)
	}
	return s.page(map[string]any{"dips": rows}, t), err
}

func (s *State) dips(ctx context.Context, vip string) ([]statedb.DIP, error) {
	return ofVIP(ctx, s, vip, statedb.ReadDIPs, func(d statedb.DIP) string { return d.VIP })
}

// SCT counts each VIP's connections by state.
func (s *State) SCT(ctx context.Context, vip string) (*Page, error) {
	rows, err := ofVIP(ctx, s, vip, statedb.ReadSCTs, func(r statedb.SCT) string { return r.VIP })
	t := table("VIP", "Connections", "Half open", "Active", "Half closed", "Only FIN", "Under test", "Closing", "Incomplete bins", "Mean lifetime (s)")
	for _, r := range rows {
		t.row(r.VIP, r.Connections, r.HalfOpen, r.Active, r.HalfClosed, r.OnlyFIN, r.UnderTest, r.Closing, r.IncompleteBins, fmt.Sprintf("%.3f", r.MeanLifetime))
	}
	return s.page(map[string]any{"sct": rows}, t), err
}

// Migrated lists the pins that STATE_DB has room for.
func (s *State) Migrated(ctx context.Context, vip string) (*Page, error) {
	rows, err := ofVIP(ctx, s, vip, statedb.ReadPins, func(p statedb.Pin) string { return p.VIP })
	t := table("VIP", "Signature", "Client", "Bin", "DIP", "Age")
	for _, p := range rows {
		t.row(p.VIP, p.Signature, p.Client, p.Bin, p.DIP, s.age(p.Since))
	}
	truncated := s.agent.MCTEntries > statedb.MaxPinRows
	p := s.page(map[string]any{"migrated": rows, "truncated": truncated}, t)
	if truncated {
		var note Block
		note.line("STATE_DB holds %d of the %d pins; `prism show connections --pinned` lists them all.", statedb.MaxPinRows, s.agent.MCTEntries)
		p.Blocks = append(p.Blocks, note)
	}
	return p, err
}

// Updates lists each VIP's latest change of bins.
func (s *State) Updates(ctx context.Context, vip string) (*Page, error) {
	rows, err := ofVIP(ctx, s, vip, statedb.ReadUpdates, func(u statedb.Update) string { return u.VIP })
	t := table("VIP", "Update", "Bins moved", "Bins diverted", "Bins left", "Pinned", "Rounds", "Held SYNs", "Duration (ms)")
	for _, u := range rows {
		t.row(u.VIP, u.Serial, u.BinsMoved, u.BinsDiverted, u.BinsLeft, u.Pinned, u.Rounds, u.HeldSYNs, u.Duration)
	}
	return s.page(map[string]any{"updates": rows}, t), err
}
