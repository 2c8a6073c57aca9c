package edit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/config"
)

const (
	pollInterval = 100 * time.Millisecond
	// agentGrace is how long a wait outlasts the agent, which may be restarting.
	agentGrace = 15 * time.Second
	// errorGrace is how long a VIP may be in error before a wait fails. The agent
	// may have seen a change, and not yet the force that goes with it.
	errorGrace = 2 * time.Second
)

// Progress is what a wait still waits for.
type Progress struct {
	Connections int    // on the VIPs and servers that are going
	Text        string // the first thing that is not done; empty once all is
}

func (p *Progress) add(connections int, reason, format string, args ...any) {
	p.Connections += connections
	if p.Text == "" {
		if p.Text = fmt.Sprintf(format, args...); reason != "" {
			p.Text += ": " + reason
		}
	}
}

// Wait returns once the agent has carried out what CONFIG_DB says of some rows:
// a VIP or server that is deleted or drained has no connections, and any other
// is active. Until then it tells report how things stand. It fails if the agent
// refuses a row or stays away.
func Wait(ctx context.Context, dbs Databases, ids []schema.ID, report func(Progress)) error {
	w := waiter{dbs: dbs, ids: ids, alive: time.Now()}
	for {
		start := time.Now()
		p, err := w.poll(ctx)
		if err != nil || p.Text == "" {
			return err
		}
		report(p)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(max(pollInterval, 4*time.Since(start))): // spare Redis if the tables are large
		}
	}
}

type waiter struct {
	dbs   Databases
	ids   []schema.ID
	alive time.Time   // when the agent was last seen
	read  time.Time   // when it was first seen to have read the change
	rows  config.Rows // CONFIG_DB as the agent has read it; nil until it has
}

func (w *waiter) poll(ctx context.Context) (Progress, error) {
	agent, err := statedb.ReadAgent(ctx, w.dbs.State)
	if err != nil {
		return Progress{}, err
	}
	if why := agent.Stale(time.Now()); why != "" {
		if time.Since(w.alive) > agentGrace {
			return Progress{}, errors.New(why + "; the configuration is saved, and takes effect when an agent runs")
		}
		return Progress{Text: why}, nil
	}
	if w.alive = time.Now(); agent.Status != statedb.Running {
		return Progress{Text: "the agent is " + agent.Status + " (" + agent.Reason + ")"}, nil
	}
	if w.rows == nil {
		rows, err := w.dbs.Config.ReadTables(ctx, schema.ConfigTables()...)
		if err != nil || statedb.Digest(rows) != agent.ConfigDigest {
			return Progress{Text: "the agent has not read the change yet"}, err
		}
		w.rows, w.read = rows, time.Now()
	}
	return w.judge(ctx)
}

func (w *waiter) judge(ctx context.Context) (Progress, error) {
	refused, err1 := statedb.ReadErrors(ctx, w.dbs.State)
	vips, err2 := statedb.ReadVIPs(ctx, w.dbs.State)
	dips, err3 := statedb.ReadDIPs(ctx, w.dbs.State)
	var p Progress
	if err := errors.Join(err1, err2, err3); err != nil {
		return p, err
	}
	awaited := map[string]bool{}
	for _, id := range w.ids {
		awaited[id.Key()] = true
	}
	for _, row := range refused {
		if awaited[row.Key] {
			return p, fmt.Errorf("the agent refused %s: %s", row.Key, row.Reason)
		}
	}
	gaining := map[string]bool{} // the VIPs of servers that are to be active
	for _, d := range dips {
		if id := (schema.ID{Table: schema.DIP, Pool: d.Pool, Name: d.Name}); awaited[id.Key()] {
			leaving := leaves(w.rows[id.Key()])
			if err := judgeDIP(&p, d, leaving); err != nil {
				return p, err
			}
			gaining[d.VIP] = gaining[d.VIP] || !leaving
		}
	}
	for _, v := range vips {
		key := schema.ID{Table: schema.VIP, Name: v.Name}.Key()
		switch {
		case awaited[key] && v.Deleted:
			p.add(v.Connections, whatIsLeft(v.Reason, v.Connections), "VIP %s is draining", v.Name)
		case awaited[key] && v.Status == "error" && time.Since(w.read) > errorGrace:
			return p, fmt.Errorf("VIP %s: %s", v.Name, v.Reason)
		case (awaited[key] || gaining[v.Name] && v.Status != "error") && v.Status != "active":
			p.add(0, v.Reason, "VIP %s is %s", v.Name, v.Status)
		}
	}
	return p, nil
}

// whatIsLeft says why a drain is not over. The agent's reason also has the time
// that is left, but an agent of the first release gives none.
func whatIsLeft(reason string, connections int) string {
	return cmp.Or(reason, fmt.Sprintf("connections left: %d", connections))
}

// leaves reports whether a server's row, which may be nil, takes it out of service.
func leaves(row map[string]string) bool {
	clean, _ := schema.DIP.Clean(row)
	status := config.AdminStatus(clean["admin_status"])
	return row == nil || clean["weight"] == "0" || status == config.AdminDrain || status == config.AdminDown
}

func judgeDIP(p *Progress, d statedb.DIP, leaving bool) error {
	inService := d.AdminStatus == string(config.AdminUp) && d.Weight > 0
	switch {
	case leaving == inService:
		return fmt.Errorf("server %s of VIP %s has admin_status %s and weight %d, because of APPL_DB or a later change",
			d.Name, d.VIP, d.AdminStatus, d.Weight)
	case leaving && (d.Status == "active" || d.Status == "draining" || d.Status == "failed" && d.Connections > 0):
		p.add(d.Connections, whatIsLeft(d.Reason, d.Connections), "server %s of VIP %s is %s", d.Name, d.VIP, d.Status)
	case !leaving && d.Status != "active":
		p.add(0, d.Reason, "server %s of VIP %s is %s", d.Name, d.VIP, d.Status)
	}
	return nil
}
