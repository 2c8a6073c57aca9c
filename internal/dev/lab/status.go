package lab

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// Status is what STATE_DB says of the agent and of one VIP.
type Status struct {
	Agent  statedb.Agent
	VIP    statedb.VIP
	SCT    statedb.SCT
	Update statedb.Update
	DIPs   map[string]statedb.DIP
	// Current says that the agent is running, and that the rows answer to CONFIG_DB as it is now.
	Current bool
}

// Bins returns each server's count of bins.
func (s Status) Bins() map[string]int {
	bins := map[string]int{}
	for name, dip := range s.DIPs {
		bins[name] = dip.Bins
	}
	return bins
}

// Settled reports that no change is left to make.
func (s Status) Settled() bool { return s.Current && s.VIP.Status == "active" }

// Status reads STATE_DB. Its tables are read one by one, so it reads them again
// if the agent's row has changed meanwhile, a few times at most.
func (s *Switch) Status(ctx context.Context, vip string) (Status, error) {
	for tries := 1; ; tries++ {
		status, err := s.readStatus(ctx, vip)
		if err != nil || tries == 5 {
			return status, err
		}
		if agent, err := statedb.ReadAgent(ctx, s.Redis.DB(sonic.StateDB)); err != nil || agent == status.Agent {
			return status, err
		}
	}
}

func (s *Switch) readStatus(ctx context.Context, vip string) (Status, error) {
	db := s.Redis.DB(sonic.StateDB)
	rows, errRows := s.Redis.DB(sonic.ConfigDB).ReadTables(ctx, schema.ConfigTables()...)
	agent, errAgent := statedb.ReadAgent(ctx, db)
	vips, errVIPs := statedb.ReadVIPs(ctx, db)
	dips, errDIPs := statedb.ReadDIPs(ctx, db)
	scts, errSCTs := statedb.ReadSCTs(ctx, db)
	updates, errUpdates := statedb.ReadUpdates(ctx, db)
	status := Status{
		Agent:   agent,
		VIP:     find(vips, func(v statedb.VIP) bool { return v.Name == vip }),
		SCT:     find(scts, func(t statedb.SCT) bool { return t.VIP == vip }),
		Update:  find(updates, func(u statedb.Update) bool { return u.VIP == vip }),
		DIPs:    map[string]statedb.DIP{},
		Current: agent.Status == statedb.Running && agent.ConfigDigest == statedb.Digest(rows),
	}
	for _, dip := range dips {
		if dip.VIP == vip {
			status.DIPs[dip.Name] = dip
		}
	}
	return status, errors.Join(errRows, errAgent, errVIPs, errDIPs, errSCTs, errUpdates)
}

func find[T any](rows []T, match func(T) bool) (none T) {
	for _, row := range rows {
		if match(row) {
			return row
		}
	}
	return none
}

// AwaitLimit is how long Await waits.
const AwaitLimit = 2 * time.Minute

// Await polls STATE_DB until a VIP's status is as wanted. It gives up when the
// agent or the data plane exits, and returns the last status in any case.
func (s *Switch) Await(ctx context.Context, vip string, want func(Status) bool) (Status, error) {
	for deadline := time.Now().Add(AwaitLimit); ; time.Sleep(50 * time.Millisecond) {
		status, err := s.Status(ctx, vip)
		if err != nil || want(status) {
			return status, err
		}
		if err := s.Alive(); err != nil {
			return status, err
		}
		if time.Now().After(deadline) {
			return status, fmt.Errorf("gave up after %v, with the agent %s (%s) and VIP %s %s (%s)",
				AwaitLimit, status.Agent.Status, status.Agent.Reason, vip, status.VIP.Status, status.VIP.Reason)
		}
	}
}

// AwaitPool waits until a VIP has settled with its bins shared by these weights.
func (s *Switch) AwaitPool(ctx context.Context, vip string, weights Weights) (Status, error) {
	return s.Await(ctx, vip, func(s Status) bool { return s.Settled() && weights.Met(s.Bins(), s.VIP.Bins) })
}
