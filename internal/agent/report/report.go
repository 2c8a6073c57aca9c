// Package report turns what the core knows into what operators read: the rows
// of STATE_DB, the answers on the agent's socket, and lines in the log.
package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/agent/source"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/config"
)

// View is the core at one moment. Nothing in it changes afterwards.
type View struct {
	At     time.Time
	Status core.Status
	Pins   []core.Connection
	// Source is the configuration that Status answers to; nil before the first.
	Source *source.Snapshot
	// Adopted says that the core has had the target's tables, and Connected
	// that it has the target now.
	Adopted, Connected bool
	LongestPause       time.Duration
}

// Settled reports whether the core knows enough for its Status to mean something.
func (v *View) Settled() bool { return v.Source != nil && v.Adopted }

// Updating reports whether a VIP's status is about to change.
func (v *View) Updating() bool {
	return v.Connected && v.Source != nil &&
		slices.ContainsFunc(v.Status.VIPs, func(s core.VIPStatus) bool { return s.State == core.VIPUpdating })
}

// Builder makes reports. It is for one goroutine.
type Builder struct {
	since map[[2]string]int64 // of the pins in the last report
}

// Build returns the report of a view. agent has the fields that the core does not know.
func (b *Builder) Build(agent statedb.Agent, v *View, traffic *Traffic) *statedb.Report {
	s, t := &v.Status, &v.Status.Totals
	agent.Heartbeat, agent.LongestPause = v.At.Unix(), v.LongestPause.Microseconds()
	agent.SCTEntries, agent.SCTCapacity = s.Entries, s.MaxEntries
	agent.MCTEntries, agent.MCTTests, agent.MCTCapacity = s.Pins, s.Tests, s.PinCapacity
	agent.Events, agent.LostEvents, agent.Untracked, agent.Cut = t.Events, t.LostEvents, t.Refused, t.Cut
	agent.HeldSYNs, agent.DroppedSYNs, agent.WriteErrors = t.HeldSYNs, t.DroppedSYNs, t.WriteErrors
	agent.DivertedSYNs, agent.LeaseLapses, agent.Unavailable = t.DivertedSYNs, t.Lapses, strings.Join(s.Unavailable, ",")
	r := &statedb.Report{Agent: agent, Drops: traffic.drops, Pins: b.pins(v)}

	if r.Partial = !v.Settled(); v.Source == nil {
		return r
	}
	for _, e := range v.Source.Errors {
		r.Errors = append(r.Errors, statedb.Error{Key: e.Key, Reason: e.Reason})
	}
	if r.Partial {
		for _, vip := range v.Source.Config.VIPs {
			r.VIPs = append(r.VIPs, vipRow(&core.VIPStatus{Config: vip, State: core.VIPWaiting, Reason: agent.Reason}, traffic))
		}
		return r
	}
	r.Agent.ConfigDigest = v.Source.Digest
	servers := 0
	for i := range s.VIPs {
		servers += len(s.VIPs[i].DIPs)
	}
	r.DIPs = make([]statedb.DIP, 0, servers)
	r.VIPs, r.SCTs, r.Updates = make([]statedb.VIP, 0, len(s.VIPs)), make([]statedb.SCT, 0, len(s.VIPs)), make([]statedb.Update, 0, len(s.VIPs))
	for i := range s.VIPs {
		vip := &s.VIPs[i]
		row, pool := vipRow(vip, traffic), v.Source.Config.Pools[vip.Config.Pool]
		for j := range vip.DIPs {
			r.DIPs = append(r.DIPs, dipRow(vip, &vip.DIPs[j], pool, traffic))
			row.Pinned += vip.DIPs[j].Pinned
		}
		if !v.Connected {
			row.Status, row.Reason = string(core.VIPWaiting), agent.Reason
		}
		r.VIPs, r.SCTs, r.Updates = append(r.VIPs, row), append(r.SCTs, sctRow(vip)), append(r.Updates, updateRow(vip))
	}
	return r
}

func vipRow(v *core.VIPStatus, traffic *Traffic) statedb.VIP {
	c, sent := v.Config, traffic.of(v.Config.Name, "")
	return statedb.VIP{
		Name: c.Name, Status: string(v.State), Reason: v.Reason,
		Address: c.Address.String(), Port: c.Port, Mode: string(c.Mode), Pool: c.Pool, Bins: c.Bins,
		Serving: v.Serving, Deleted: v.Deleted, Connections: v.Connections, Packets: sent.Packets, Bytes: sent.Bytes,
	}
}

func dipRow(v *core.VIPStatus, d *core.DIPStatus, pool config.Pool, traffic *Traffic) statedb.DIP {
	sent := traffic.of(v.Config.Name, d.Name)
	row := statedb.DIP{
		VIP: v.Config.Name, Name: d.Name, Status: string(d.State), Reason: d.Reason,
		Pool: v.Config.Pool, Address: d.Addr.Addr().String(), Port: d.Addr.Port(), AdminStatus: statedb.AdminDeleted,
		Bins: d.Bins, Connections: d.Connections, Pinned: d.Pinned, Packets: sent.Packets, Bytes: sent.Bytes,
		DrainLeft: secondsUp(d.DrainLeft),
	}
	if c, ok := Row(pool, d.Name); ok {
		row.Weight, row.AdminStatus = int(c.Weight), string(c.AdminStatus)
	}
	return row
}

// Row returns a server's configuration, if its pool still has one.
func Row(pool config.Pool, name string) (config.DIP, bool) {
	i, ok := slices.BinarySearchFunc(pool.DIPs, name, func(d config.DIP, name string) int { return strings.Compare(d.Name, name) })
	if !ok {
		return config.DIP{}, false
	}
	return pool.DIPs[i], true
}

func sctRow(v *core.VIPStatus) statedb.SCT {
	return statedb.SCT{
		VIP: v.Config.Name, Connections: v.Connections,
		HalfOpen: v.States[core.HalfOpen], Active: v.States[core.Active], HalfClosed: v.States[core.HalfClosed],
		OnlyFIN: v.States[core.OnlyFIN], UnderTest: v.States[core.UnderTest], Closing: v.States[core.Closing],
		IncompleteBins: v.IncompleteBins, RelearnLeft: secondsUp(v.RelearnLeft),
		MeanLifetime: roundedSeconds(v.MeanLifetime), LongLived: v.LongLived,
	}
}

func updateRow(v *core.VIPStatus) statedb.Update {
	u := v.Update
	return statedb.Update{
		VIP: v.Config.Name, Serial: u.Serial, BinsMoved: u.BinsMoved, BinsDiverted: u.BinsDiverted, BinsLeft: u.BinsLeft,
		Pinned: u.Pinned, Rounds: u.Rounds, HeldSYNs: u.HeldSYNs, Duration: u.Duration.Milliseconds(),
	}
}

func (b *Builder) pins(v *View) []statedb.Pin {
	rows, since := make([]statedb.Pin, len(v.Pins)), make(map[[2]string]int64, len(v.Pins))
	for i, c := range v.Pins {
		row := statedb.Pin{VIP: c.VIP, Signature: c.Sig.String(), DIP: c.DIP, Bin: c.Bin, Client: client(c)}
		// The core's ages are coarse. A time that wavered would be written again and again.
		key := [2]string{row.VIP, row.Signature}
		row.Since = v.At.Add(-c.PinnedFor).Unix()
		if last := b.since[key]; max(last-row.Since, row.Since-last) <= 1 {
			row.Since = last
		}
		rows[i], since[key] = row, row.Since
	}
	b.since = since
	return rows
}

// client names a connection's client. Of an IPv6 address only the CRC-32 is known.
func client(c core.Connection) string {
	if c.Client.Addr().IsValid() {
		return c.Client.String()
	}
	return fmt.Sprintf("#%08x:%d", c.Sig.Client()>>16, uint16(c.Sig))
}

func secondsUp(d time.Duration) int { return int(math.Ceil(d.Seconds())) }

func roundedSeconds(d time.Duration) float64 { return float64(d.Milliseconds()) / 1000 }
