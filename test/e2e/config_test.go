package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

func TestChangeOfShapeIsRefusedUnderTraffic(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	r.await("connections to be known", func(s lab.Status) bool { return s.SCT.Active > 0 })
	for _, edit := range []struct{ field, now, was string }{
		{"bins", "777", "1000"}, {"mode", "nexthop", "nat"}, {"address", "10.200.0.2", "10.200.0.1"}, {"port", "81", "80"},
	} {
		r.hset(webKey, edit.field, edit.now)
		s := r.await("a refusal", func(s lab.Status) bool { return s.VIP.Status == "error" })
		mentions(t, "the reason", s.VIP.Reason, edit.field, "connections")
		r.connect()
		r.hset(webKey, edit.field, edit.was)
		r.await("the refusal to go", lab.Status.Settled)
	}
	r.flawless(traffic)
}

func TestServerChangesAddressUnderTraffic(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	r.hset(r.Servers[0].Key(web), "address", r.Servers[4].Addr(r.family).String())
	r.hset(r.Servers[1].Key(web), "port", fmt.Sprint(lab.OtherPort))
	r.awaitPool(lab.Equal(r.Servers[:4]))
	after := r.run(lab.Load{Silent: 100})
	if open := after.Report().Open; open["s1"] > 0 || open["s5"] == 0 || open["s2"] == 0 {
		t.Errorf("new connections went to %v", open)
	}
	r.flawless(traffic)
	r.flawless(after)
}

func TestDeletedRowsDrain(t *testing.T) {
	r := start(t, setup{global: shortLinger})
	traffic := r.run(lab.Load{Long: 50, Interval: 100 * time.Millisecond, Silent: 50})
	must(t, r.db(sonic.ConfigDB).Del(t.Context(), r.Servers[0].Key(web)).Err())
	r.awaitPool(lab.Equal(r.Servers[1:4]))
	must(t, r.db(sonic.ConfigDB).Del(t.Context(), webKey).Err())
	r.await("the VIP to drain", func(s lab.Status) bool { return s.VIP.Deleted && s.VIP.Status != "updating" })
	r.cannotConnect()
	if report := traffic.Stop(); report.Broken > 0 {
		t.Error(report)
	}
	r.await("the VIP's rows to go", func(s lab.Status) bool { return s.VIP.Name == "" && len(s.DIPs) == 0 })
}

func TestSharesFollowTheWeights(t *testing.T) {
	r := start(t, setup{serving: 2})
	traffic := r.run(mixed)
	r.hset(r.Servers[1].Key(web), "weight", "10")
	r.awaitPool(lab.Weights{"s1": 1, "s2": 10})
	sample := r.run(lab.Load{Silent: 1100})
	if n := sample.Report().Open["s1"]; n < 50 || n > 150 {
		t.Errorf("s1 got %d connections of 1,100", n)
	}
	r.hset(r.Servers[1].Key(web), "weight", "65535")
	s := r.awaitPool(lab.Weights{"s1": 1, "s2": 65535})
	if s1 := s.DIPs["s1"]; s1.Bins == 0 {
		mentions(t, "s1's reason", s1.Reason, "bin")
	}
	r.flawless(traffic)
	r.flawless(sample)
}

func TestMoreServersThanBins(t *testing.T) {
	r := start(t, setup{vip: []string{"bins", "3"}})
	reached := r.run(lab.Load{Silent: 100}).Report().Open
	for name, dip := range r.status().DIPs {
		if (dip.Bins > 0) != (reached[name] > 0) {
			t.Errorf("%s has %d bins and got %d connections", name, dip.Bins, reached[name])
		}
		if dip.Bins == 0 {
			mentions(t, name+"'s reason", dip.Reason, "bin")
		}
	}
}

func TestApplyUnderTraffic(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	apply := func(text string) (string, error) {
		path := filepath.Join(r.Dir, "prism.yaml")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		return r.command("apply", path)
	}
	exported, err := r.command("export")
	must(t, err)
	rows := r.configRows()
	r.eventually("the agent's own write", func() bool { return len(r.db(sonic.ConfigDB).Keys(t.Context(), "LOGGER|*").Val()) > 0 })
	writes := r.db(sonic.ConfigDB).PSubscribe(t.Context(), "__keyspace@4__:*")
	defer func() { _ = writes.Close() }()
	_, err = writes.Receive(t.Context())
	must(t, err)

	for text, reason := range map[string]string{strings.Replace(exported, "address", "adress", 1): "adress", "": "empty"} {
		out, err := apply(text)
		if mentions(t, "the refusal", out, reason); err == nil {
			t.Errorf("a file was applied that is %s", reason)
		}
	}
	_, err = apply(exported)
	must(t, err)
	r.set("END|of test", "field", "value")
	if first, err := writes.ReceiveMessage(t.Context()); err != nil || !strings.Contains(first.Channel, "END") {
		t.Errorf("something was written: %v, %v", first, err)
	}
	if !maps.EqualFunc(rows, r.configRows(), maps.Equal) {
		t.Errorf("the rows became %v", r.configRows())
	}

	_, err = apply(strings.NewReplacer("s4", "s5", "10.0.4.2", "10.0.5.2").Replace(exported))
	must(t, err)
	r.awaitPool(lab.Weights{"s1": 1, "s2": 1, "s3": 1, "s5": 1})
	r.flawless(traffic)
}

func (r *rig) configRows() map[string]map[string]string {
	r.t.Helper()
	rows, err := r.db(sonic.ConfigDB).ReadTables(r.t.Context(), append(schema.ConfigTables(), "DEVICE_METADATA")...)
	must(r.t, err)
	return rows
}

// load writes rows to an empty CONFIG_DB as `config reload` does.
func (r *rig) load(rows map[string]map[string]string) {
	r.t.Helper()
	ctx, db := r.t.Context(), r.db(sonic.ConfigDB)
	_, err := db.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		for key, row := range rows {
			tx.HSet(ctx, key, row)
		}
		return nil
	})
	must(r.t, err)
	must(r.t, db.Set(ctx, sonic.InitializedKey, "1", 0).Err())
}

// addByController puts s5 in the pool through APPL_DB.
func (r *rig) addByController(weight int) *sonic.Producer {
	r.t.Helper()
	producer := r.db(sonic.ApplDB).Producer("PRISM_DIP_TABLE")
	must(r.t, producer.Set(r.t.Context(), "web:s5", map[string]string{"address": "10.0.5.2", "weight": fmt.Sprint(weight)}))
	pool := lab.Equal(r.Servers)
	pool["s5"] = weight
	r.awaitPool(pool)
	return producer
}

func TestRowDeletedAndSetBeforeItIsPopped(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	producer := r.addByController(4)
	r.Switch.Agent.Signal(syscall.SIGSTOP)
	must(t, producer.Delete(t.Context(), "web:s5"))
	must(t, producer.Set(t.Context(), "web:s5", map[string]string{"address": "10.0.5.2"}))
	r.Switch.Agent.Signal(syscall.SIGCONT)
	r.awaitPool(lab.Equal(r.Servers)) // the weight has not survived
	r.flawless(traffic)
}

func TestConfigReload(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	rows := r.configRows()
	delete(rows, r.Servers[0].Key(web))
	must(t, r.db(sonic.ConfigDB).FlushDB(t.Context()).Err())
	r.eventually("the agent to notice the flush", func() bool { return r.status().Agent.Reason != "" })
	r.connect()
	r.load(rows)
	r.awaitPool(lab.Equal(r.Servers[1:4]))
	r.flawless(traffic)
}

// nexthop mode cannot forward at all without the rows that are flushed.
func TestOtherDatabasesFlushed(t *testing.T) {
	r := start(t, setup{mode: "nexthop"})
	traffic := r.run(mixed)
	r.addByController(1)
	for _, name := range []string{sonic.ApplDB, sonic.CountersDB, sonic.StateDB} {
		must(t, r.db(name).FlushDB(t.Context()).Err())
	}
	r.awaitPool(lab.Equal(r.Servers))
	r.eventually("the counters to return", func() bool { return r.db(sonic.CountersDB).DBSize(t.Context()).Val() > 0 })
	r.awaitLog("agent", "APPL_DB has lost")
	r.awaitLog("agent", "next hops stay in force")
	r.drain("s1")
	r.awaitPool(lab.Equal(r.Servers[1:]))

	must(t, r.Switch.PublishRoutes(t.Context()))
	r.set(r.Servers[0].Key(web), "admin_status", "up")
	r.addByController(2)
	r.flawless(traffic)
}

func TestRedisStallsAndRestartsEmpty(t *testing.T) {
	r := start(t, setup{mode: "nexthop"})
	traffic := []*lab.Traffic{r.run(mixed)}
	rows := r.configRows()
	r.Switch.Redis.Pause()
	traffic = append(traffic, r.run(lab.Load{Silent: 100}))
	time.Sleep(statedb.StaleAfter)
	r.Switch.Redis.Resume()
	r.drain("s1")

	must(t, r.Switch.Redis.Restart(t.Context()))
	r.eventually("the agent's rows to return", func() bool { return r.status().VIP.Name == web })
	traffic = append(traffic, r.run(lab.Load{Silent: 100}))
	r.load(rows)
	r.awaitPool(lab.Equal(r.Servers[:4]))
	for _, each := range traffic {
		r.flawless(each)
	}
}

func TestBadRowIsNamedAndOthersCarryOn(t *testing.T) {
	r := start(t, setup{})
	traffic := r.run(mixed)
	const bad = "PRISM_VIP|typo"
	r.hset(bad, "address", "10.200.0.300", "port", "80")
	r.hset(r.Servers[0].Key(web), "weight", "heavy")
	mentions(t, "the VIP's error", r.rowError(bad), "address", "10.200.0.300")
	mentions(t, "the DIP's error", r.rowError(r.Servers[0].Key(web)), "weight", "heavy")
	r.awaitLog("agent", bad)
	r.awaitLog("agent", r.Servers[0].Key(web))

	r.add(r.Servers[4])
	r.awaitPool(lab.Equal(r.Servers)) // s1 keeps its last good weight

	r.hset(bad, "address", "10.200.0.2")
	r.hset(r.Servers[0].Key(web), "weight", "1")
	r.eventually("the errors to go", func() bool {
		errs, err := statedb.ReadErrors(t.Context(), r.db(sonic.StateDB))
		return err == nil && len(errs) == 0
	})
	r.flawless(traffic)
}
