package agent_test

import (
	"os"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/pkg/sonic"
)

func restartRedis(t *testing.T, r *agenttest.Rig) {
	t.Helper()
	if err := r.Redis.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func awaitReason(r *agenttest.Rig, text string) {
	r.Until("the agent's reason has "+text, func() bool { return strings.Contains(r.Field(agentRow, "reason"), text) })
}

// expectUntouched checks that web's first configuration is still in force.
func expectUntouched(t *testing.T, r *agenttest.Rig, conns []agenttest.Conn) {
	t.Helper()
	r.Await(dipRow(4), "status", "active")
	r.Await(webRow, "status", "active")
	r.Intact(conns)
	if fresh := r.Open(100); agenttest.On(fresh, 4) == 0 || r.Field(agentRow, "mct_entries") != "0" {
		t.Error("bins have moved")
	}
}

func TestConfigReload(t *testing.T) {
	r, conns, _ := serving(t)
	r.Config.FlushDB(t.Context())
	awaitReason(r, "not loaded")
	r.AddWeb(3) // s4 is not in the new file, and no event says so
	expectUntouched(t, r, conns)

	r.Config.Set(t.Context(), sonic.InitializedKey, "1", 0)
	r.Await(dipRow(4), "admin_status", "deleted")
	r.Settle()
	r.Await(dipRow(4), "bins", 0)
	r.Intact(conns)
}

func TestStartInTheMiddleOfAReload(t *testing.T) {
	r, conns, stop := serving(t)
	stop()
	r.Config.FlushDB(t.Context())
	r.Start()
	r.Await(agentRow, "status", "running")
	expectUntouched(t, r, conns)
}

func TestRedisThatIsNeverMarkedAsLoaded(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.Config.Del(t.Context(), sonic.InitializedKey)
	conns, _ := serve(r)

	restartRedis(t, r)
	r.AwaitLog("CONFIG_DB has lost 6 rows")
	expectUntouched(t, r, conns)
	r.AddWeb(3)
	r.Set("PRISM_GLOBAL|global", "flush_grace_s", 1)
	r.Await(dipRow(4), "admin_status", "deleted")
	drain(r, 1, conns)
}

func TestRedisComesBackEmpty(t *testing.T) {
	r, conns, _ := serving(t)
	r.Redis.Stop()
	conns = append(conns, r.Open(100)...)
	r.AwaitLog("cannot write STATE_DB")
	restartRedis(t, r)
	r.Await(sctRow, "active", 500)
	expectUntouched(t, r, conns)
	r.AddWeb(4)
	r.Config.Set(t.Context(), sonic.InitializedKey, "1", 0)
	drain(r, 1, conns)
}

func TestLearningGoesOnWhileRedisStalls(t *testing.T) {
	r, conns, _ := serving(t)
	r.Redis.Pause()
	for r.Logged("cannot write STATE_DB") == 0 && len(conns) < 50_000 {
		conns = append(conns, r.Open(10)...)
		r.Until("the events are read", func() bool { return r.Plane.Queued() == 0 })
	}
	r.AwaitLog("cannot write STATE_DB")
	r.Redis.Resume()
	r.Await(sctRow, "active", len(conns))
	drain(r, 1, conns)
}

func TestStartWithoutRedis(t *testing.T) {
	r, conns, stop := serving(t)
	r.Set("PRISM_GLOBAL|global", "target", r.Options.Target)
	r.Settle()
	stop()
	r.Redis.Stop()
	if err := os.Remove(r.Options.DBConfig); err != nil {
		t.Fatal(err)
	}
	r.StopTarget()
	r.Wipe()
	r.StartTarget()

	r.Options.Target = "" // that too is among the stored rows
	r.Start()
	r.Until("the target is restored", func() bool { return r.Broken(conns) == 0 })
	r.Intact(r.Open(10))
}

func TestWaitsForDatabaseConfig(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	r.AddWeb(1)
	r.Options.DBConfig = t.TempDir() + "/database_config.json"
	r.Start()
	r.AwaitLog("waiting for Redis")
	if err := os.Symlink(r.Redis.ConfigPath(), r.Options.DBConfig); err != nil {
		t.Fatal(err)
	}
	r.Settle()

	// It follows the file to another server, too.
	other := agenttest.New(t)
	other.AddWeb(2)
	if err := os.Remove(r.Options.DBConfig); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink(other.Redis.ConfigPath(), r.Options.DBConfig); err != nil {
		t.Fatal(err)
	}
	other.Await(dipRow(2), "bins", 30)
}

func TestController(t *testing.T) {
	t.Parallel()
	r, ctx := agenttest.NewWith(t, localredis.Options{Split: true}), t.Context()
	dips := r.Appl.Producer("PRISM_DIP_TABLE")
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// Deleted and set again before any pop, so nothing of the first version may survive.
	check(dips.Set(ctx, "web:s5", map[string]string{"address": "10.0.5.2", "weight": "9"}))
	check(dips.Delete(ctx, "web:s5"))
	check(dips.Set(ctx, "web:s5", map[string]string{"address": "10.0.5.2"}))
	r.AddWeb(4)
	r.Start()
	r.Await(dipRow(5), "bins", 12)
	r.Settle()
	conns := r.Open(400)

	r.Appl.HSet(ctx, "PRISM_DIP_TABLE:web:s1", "admin_status", "drain")
	r.Await(dipRow(1), "bins", 0)
	r.Await(dipRow(1), "address", "10.0.1.2")
	r.Appl.Del(ctx, "PRISM_DIP_TABLE:web:s1")
	r.Await(dipRow(1), "bins", 12)
	check(dips.Delete(ctx, "web:s5"))
	r.Await(dipRow(5), "bins", 0)
	r.Intact(conns)
}

func TestFlushesOfAColdStartAndAWarmReboot(t *testing.T) {
	r, conns, _ := serving(t)
	ctx := t.Context()
	r.Appl.HSet(ctx, "PRISM_DIP_TABLE:web:s5", "address", "10.0.5.2")
	r.Appl.HSet(ctx, "PRISM_DIP_TABLE:web:s6", "address", "10.0.6.2")
	r.Await(dipRow(6), "bins", 10)
	for _, db := range []*sonic.DB{r.Appl, r.Counters, r.State} {
		db.FlushDB(ctx)
	}
	r.AwaitLog("APPL_DB has lost 2 rows")
	r.Await(dipRow(6), "status", "active")
	r.Await("FEATURE|prism", "up_status", "true")
	r.Until("COUNTERS_DB has its rows again", func() bool { return r.Counters.HLen(ctx, "COUNTERS_PRISM_DIP_NAME_MAP").Val() == 6 })

	r.Appl.HSet(ctx, "PRISM_DIP_TABLE:web:s5", "address", "10.0.5.2", "weight", 2)
	r.Await(dipRow(5), "weight", 2)
	r.Set("PRISM_GLOBAL|global", "flush_grace_s", 1)
	r.Await(dipRow(6), "status", "")
	r.Await(dipRow(5), "bins", 20)
	r.Intact(conns)
}

func TestControllerRowsThatGoWhileTheAgentIsDown(t *testing.T) {
	r, _, stop := serving(t)
	ctx := t.Context()
	r.Appl.HSet(ctx, "PRISM_DIP_TABLE:web:s5", "address", "10.0.5.2")
	r.Appl.HSet(ctx, "PRISM_DIP_TABLE:web:s6", "address", "10.0.6.2")
	r.Until("APPL_DB is marked", func() bool { return r.Appl.Exists(ctx, "PRISM_APPL_DB_INTACT").Val() == 1 })
	stop()
	r.Appl.Del(ctx, "PRISM_DIP_TABLE:web:s6")
	stop = r.Start()
	r.Await(dipRow(6), "status", "")
	r.Settle()

	stop()
	r.Appl.FlushDB(ctx)
	r.Start()
	r.AwaitLog("APPL_DB has lost 1 rows")
	r.Settle()
	r.Await(dipRow(5), "bins", 12)
}

func TestLogLevel(t *testing.T) {
	r, _, _ := serving(t)
	r.Until("the agent has a LOGGER row", func() bool { return r.Config.HGet(t.Context(), "LOGGER|prism", "LOGLEVEL").Val() == "NOTICE" })
	r.Set("LOGGER|prism", "LOGLEVEL", "ERROR", "LOGOUTPUT", "paper")
	r.Set("LOGGER|prism", "LOGLEVEL", "WARN", "LOGOUTPUT", "stone")
	r.AwaitLog("stone")
	r.Set("PRISM_DIP|web|s1", "weight", 0)
	r.Settle()
	if r.Logged("paper")+r.Logged("server s1") > 0 {
		t.Error("lines below the level were logged")
	}
}
