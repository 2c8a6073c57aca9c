// Package host is what the agent owes the machine that it runs on: SONiC's
// readiness and warm-restart rows, and a connection limit that fits the memory.
package host

import (
	"context"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/prism-lb/prism/pkg/sonic"
)

// name is Prism's as a SONiC feature, and the agent's as a process.
const name = "prism"

// IsSONiC reports whether SONiC started this container.
func IsSONiC() bool { return os.Getenv("RUNTIME_OWNER") != "" }

// Syslog returns the syslog server that SONiC names for its containers, or "".
func Syslog() string {
	if ip := os.Getenv("SYSLOG_TARGET_IP"); ip != "" {
		return net.JoinHostPort(ip, "514")
	}
	return ""
}

// Stage is how far a start has come, in the words of SONiC's warm restart.
type Stage int

// The stages, in order.
const (
	Initialized Stage = iota // the process runs
	Restored                 // it has opened its state directory
	Replayed                 // the core has the configuration
	Reconciled               // and has adopted the target's tables
)

func (s Stage) String() string {
	return [...]string{"initialized", "restored", "replayed", "reconciled"}[s]
}

// Reporter keeps SONiC's own tables in STATE_DB up to date. It is for one goroutine.
type Reporter struct {
	db      *sonic.DB
	counted bool // this start has been looked at
	warm    bool
}

// NewReporter returns a Reporter to STATE_DB.
func NewReporter(stateDB *sonic.DB) *Reporter { return &Reporter{db: stateDB} }

// Report writes whatever differs. An empty failure means that Prism is up.
func (r *Reporter) Report(ctx context.Context, stage Stage, failure string) error {
	if err := r.warmRestart(ctx, stage); err != nil {
		return err
	}
	return SetStatus(ctx, r.db, failure)
}

// SetStatus writes Prism's up_status, if it differs. An empty failure means up.
func SetStatus(ctx context.Context, db *sonic.DB, failure string) error {
	// The host has fields of its own in this row.
	key, up := db.Key("FEATURE", name), strconv.FormatBool(failure == "")
	stored, err := db.HMGet(ctx, key, "up_status", "fail_reason").Result()
	if err != nil || stored[0] == up && stored[1] == failure {
		return err
	}
	return db.HSet(ctx, key, "up_status", up, "fail_reason", failure, "update_time", time.Now().UTC().Format(time.DateTime)).Err()
}

func (r *Reporter) warmRestart(ctx context.Context, stage Stage) error {
	key := r.db.Key("WARM_RESTART_TABLE", name)
	if !r.counted {
		if err := r.countStart(ctx, key); err != nil {
			return err
		}
		r.counted = true
	}
	want := "disabled"
	if r.warm {
		want = stage.String()
	}
	stored, err := r.db.HMGet(ctx, key, "state").Result()
	if err != nil || stored[0] == want {
		return err
	}
	return r.db.HSet(ctx, key, "state", want).Err()
}

// countStart finds out whether SONiC calls this start warm. Prism itself starts
// the same way in either case.
func (r *Reporter) countStart(ctx context.Context, key string) error {
	for _, scope := range []string{"system", name} {
		enable, err := r.db.HMGet(ctx, r.db.Key("WARM_RESTART_ENABLE_TABLE", scope), "enable").Result()
		if err != nil {
			return err
		}
		r.warm = r.warm || enable[0] == "true"
	}
	count := 0
	if r.warm {
		count, _ = r.db.HGet(ctx, key, "restore_count").Int() // a missing count is zero
		count++
	}
	return r.db.HSet(ctx, key, "restore_count", count).Err()
}
