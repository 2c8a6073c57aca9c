package e2e

import (
	"fmt"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// This file waits for what the agent reports.

func (r *rig) status() lab.Status {
	r.t.Helper()
	status, err := r.Switch.Status(r.t.Context(), web)
	must(r.t, err)
	return status
}

// await waits until STATE_DB reflects CONFIG_DB, and says what the test wants.
func (r *rig) await(what string, want func(lab.Status) bool) lab.Status {
	r.t.Helper()
	status, err := r.Switch.Await(r.t.Context(), web, func(s lab.Status) bool { return s.Current && want(s) })
	if err != nil {
		r.t.Fatalf("waiting for %s: %v\n%+v", what, err, status)
	}
	return status
}

// moved reports that every bin has its server, and none is merely diverted to it.
func moved(s lab.Status) bool { return s.Settled() && s.Update.BinsDiverted == 0 }

// awaitPool waits until the bins have moved to match the weights.
func (r *rig) awaitPool(weights lab.Weights) lab.Status {
	r.t.Helper()
	return r.await(fmt.Sprint("the pool to be ", weights), func(s lab.Status) bool {
		return moved(s) && weights.Met(s.Bins(), s.VIP.Bins)
	})
}

// awaitShares waits until new connections follow the weights, by moved or diverted bins.
func (r *rig) awaitShares(weights lab.Weights) lab.Status {
	r.t.Helper()
	return r.await(fmt.Sprint("new connections to follow ", weights), func(s lab.Status) bool {
		return s.Settled() && weights.Met(s.Bins(), s.VIP.Bins)
	})
}

// awaitAgent waits for the agent that was started last to take charge.
func (r *rig) awaitAgent() lab.Status {
	r.t.Helper()
	return r.await("the new agent", func(s lab.Status) bool { return s.Agent.PID == r.Switch.Agent.PID() })
}

func (r *rig) awaitDIP(name, status string) lab.Status {
	r.t.Helper()
	return r.await(name+" to be "+status, func(s lab.Status) bool { return s.DIPs[name].Status == status })
}

func (r *rig) awaitEmptyTables() {
	r.t.Helper()
	r.await("the SCT and the MCT to empty", func(s lab.Status) bool { return s.Agent.SCTEntries+s.Agent.MCTEntries == 0 })
}

// awaitClosed is awaitEmptyTables for connections that have all been closed by FINs.
// Those must end them: none may be left to the test for silence.
func (r *rig) awaitClosed() {
	r.t.Helper()
	s := r.await("the closed connections to go", func(s lab.Status) bool { return s.SCT.Connections == s.SCT.UnderTest })
	if s.SCT.UnderTest > 0 {
		r.t.Fatalf("%d closed connections are under test", s.SCT.UnderTest)
	}
	r.awaitEmptyTables()
}

// awaitLinger waits until the agent has removed what it took for closed before
// the call. It shows that by closing one more connection, and waiting for that to go.
func (r *rig) awaitLinger() {
	r.t.Helper()
	c := r.connect()
	known := func() bool {
		trace, err := r.admin().Trace(r.t.Context(), web, c.Client())
		must(r.t, err)
		return trace.Connection != nil
	}
	r.eventually("a new connection to be known", known)
	must(r.t, c.Finish())
	r.eventually("the closed connection to go", func() bool { return !known() })
}

// eventually waits for a condition that STATE_DB's status does not show.
func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(lab.AwaitLimit); !holds(); time.Sleep(50 * time.Millisecond) {
		must(r.t, r.Switch.Alive())
		if time.Now().After(deadline) {
			r.t.Fatalf("gave up waiting for %s\n%+v", what, r.status())
		}
	}
}

// awaitLog waits for a text in the log of a process.
func (r *rig) awaitLog(name, text string) {
	r.t.Helper()
	r.eventually(fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(r.Switch.Log(name), text) })
}

// awaitCount waits until n packets are counted under reasons whose names have the word.
func (r *rig) awaitCount(word string, n uint64) {
	r.t.Helper()
	r.eventually(fmt.Sprintf("%d packets to be counted as %s", n, word), func() bool {
		reasons, err := statedb.ReadDrops(r.t.Context(), r.db(sonic.CountersDB))
		must(r.t, err)
		var sum uint64
		for name, count := range reasons {
			if strings.Contains(name, word) {
				sum += count
			}
		}
		return sum >= n
	})
}

// rowError waits for a row to be named in PRISM_ERROR_TABLE, and returns the reason.
func (r *rig) rowError(key string) (reason string) {
	r.t.Helper()
	r.eventually("an error for "+key, func() bool {
		reason = r.db(sonic.StateDB).HGet(r.t.Context(), statedb.ErrorTable+"|"+key, "reason").Val()
		return reason != ""
	})
	return reason
}
