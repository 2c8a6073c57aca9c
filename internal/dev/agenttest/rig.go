// Package agenttest runs real agents on a real Redis and over real gRPC, with
// the Go model as the data plane.
package agenttest

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	redislog "github.com/redis/go-redis/v9/logging"

	"github.com/prism-lb/prism/internal/agent"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// deadline is generous, for a machine that runs many tests at once.
const deadline = 40 * time.Second

var quietRedis = sync.OnceFunc(redislog.Disable)

// Rig is one switch. It ends with its test.
type Rig struct {
	*Target
	Redis                         *localredis.Server
	Config, Appl, State, Counters *sonic.DB
	// Options are those of the next agent to start.
	Options agent.Options

	t   testing.TB
	log *Log
}

// New returns a switch whose Redis and target run, and whose agent does not yet.
func New(t testing.TB) *Rig { return NewWith(t, localredis.Options{}) }

// NewWith is New with a choice of Redis.
func NewWith(t testing.TB, o localredis.Options) *Rig {
	t.Helper()
	quietRedis()
	server := redistest.StartWith(t, o)
	// Beside Redis's sockets, where a path is sure to be short enough.
	socket := filepath.Join(filepath.Dir(server.Socket(sonic.ConfigDB)), "p4rt.sock")
	r := &Rig{
		Target: newTarget(t, "unix://"+socket), Redis: server, t: t, log: new(Log),
		Config: server.DB(sonic.ConfigDB), Appl: server.DB(sonic.ApplDB), State: server.DB(sonic.StateDB), Counters: server.DB(sonic.CountersDB),
	}
	r.Options = agent.Options{DBConfig: server.ConfigPath(), StateDir: t.TempDir(), Target: r.address, Log: r.log}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the agent's log:\n%s", r.log)
		}
	})
	return r
}

// Start runs an agent until stop is called or the test ends.
func (r *Rig) Start() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	result, options := make(chan error), r.Options
	go func() { result <- agent.Run(ctx, options) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-result; err != nil {
			r.t.Errorf("the agent failed: %v", err)
		}
	})
	r.t.Cleanup(stop)
	return stop
}

// Set writes fields of a row of CONFIG_DB.
func (r *Rig) Set(key string, fields ...any) {
	r.t.Helper()
	if err := r.Config.HSet(r.t.Context(), key, fields...).Err(); err != nil {
		r.t.Fatal(err)
	}
}

// AddWeb configures the VIP web, with the servers s1 to sN at 10.0.N.2.
func (r *Rig) AddWeb(servers int) {
	r.t.Helper()
	r.Set("PRISM_GLOBAL|global", "close_linger_s", 0)
	for i := 1; i <= servers; i++ {
		r.Set(fmt.Sprint("PRISM_DIP|web|s", i), "address", fmt.Sprintf("10.0.%d.2", i))
	}
	r.Set("PRISM_VIP|web", "address", Web.Addr().String(), "port", Web.Port(), "bins", 60)
}

// Fragment has the running agent leave gaps of at most 62,000 bins in the ecmp
// table, with far more than that free in all. It adds 16 VIPs and deletes three.
func (r *Rig) Fragment() {
	r.t.Helper()
	name := func(i int) string { return fmt.Sprintf("v%02d", i) }
	for i := range 16 {
		r.Set("PRISM_VIP|"+name(i), "address", fmt.Sprint("10.200.1.", 1+i), "port", 80, "bins", 62000)
	}
	r.AwaitRead()
	for i := range 16 {
		r.Await("PRISM_VIP_TABLE|"+name(i), "status", "waiting") // for a server, once it has its bins
	}
	for _, i := range []int{2, 6, 10} {
		r.Config.Del(r.t.Context(), "PRISM_VIP|"+name(i))
		r.Await("PRISM_VIP_TABLE|"+name(i), "status", "")
	}
}

// Until waits for a condition.
func (r *Rig) Until(what string, holds func() bool) {
	r.t.Helper()
	for end := time.Now().Add(deadline); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			rows, _ := r.State.ReadTables(r.t.Context(), statedb.AgentTable, statedb.VIPTable, statedb.DIPTable, statedb.SCTTable)
			r.t.Fatalf("gave up waiting until %s; STATE_DB has %v", what, rows)
		}
	}
}

// Field returns a field of STATE_DB, or "".
func (r *Rig) Field(key, field string) string { return r.State.HGet(r.t.Context(), key, field).Val() }

// Await waits for a field of STATE_DB to have a value. "" is a field that is gone.
func (r *Rig) Await(key, field string, value any) {
	r.t.Helper()
	r.Until(fmt.Sprintf("%s has %s=%v", key, field, value), func() bool { return r.Field(key, field) == fmt.Sprint(value) })
}

// AwaitRead waits until STATE_DB reflects what CONFIG_DB holds now.
func (r *Rig) AwaitRead() {
	r.t.Helper()
	rows, err := r.Config.ReadTables(r.t.Context(), schema.ConfigTables()...)
	if err != nil {
		r.t.Fatal(err)
	}
	r.Await("PRISM_AGENT_TABLE|global", "config_digest", statedb.Digest(rows))
}

// Settle waits until the target matches the configuration of web.
func (r *Rig) Settle() {
	r.t.Helper()
	r.Await("PRISM_AGENT_TABLE|global", "status", statedb.Running)
	r.AwaitRead()
	r.Await("PRISM_VIP_TABLE|web", "status", "active")
}

// AwaitLog waits for a text in the log.
func (r *Rig) AwaitLog(text string) {
	r.t.Helper()
	r.Until(fmt.Sprintf("the log says %q", text), func() bool { return r.Logged(text) > 0 })
}

// Logged counts a text in the log.
func (r *Rig) Logged(text string) int { return strings.Count(r.log.String(), text) }

// Log is a writer that can be read while an agent writes to it.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
