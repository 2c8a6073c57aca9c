package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	pingTimeout = 2 * time.Second
	startAgent  = "start it: `prism agent`, or on SONiC `config feature state prism enabled`; if it runs, read its log"
)

// Run checks the switch whose databases the file at dbConfig describes.
func Run(ctx context.Context, dbConfig string) []admin.Finding {
	c := &check{name: "redis"}
	layout, err := sonic.LoadConfig(dbConfig)
	if err != nil {
		c.fail(err.Error(), "start Redis, and name its database_config.json with --db-config or PRISM_DB_CONFIG")
		return c.findings
	}
	dbs, answers := map[string]*sonic.DB{}, map[string]bool{}
	for _, name := range []string{sonic.ConfigDB, sonic.ApplDB, sonic.StateDB, sonic.CountersDB} {
		db, err := layout.Open(name)
		if err != nil {
			c.fail(err.Error(), "describe the database there as SONiC does")
			continue
		}
		defer func() { _ = db.Close() }()
		server := db.Options().Addr // one that does not answer is reported once
		if before, asked := answers[server]; before || !asked {
			answers[server] = ping(ctx, c, db)
		}
		if answers[server] {
			dbs[name] = db
		}
	}
	findings := append(c.result("all four databases answer"), keyspaceEvents(ctx, dbs)...)
	if db := dbs[sonic.StateDB]; db != nil {
		if conf := dbs[sonic.ConfigDB]; conf != nil {
			findings = append(findings, configuration(ctx, conf, db)...)
		}
		findings = append(findings, askAgent(ctx, db)...)
	}
	return findings
}

func ping(ctx context.Context, c *check, db *sonic.DB) bool {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	err := db.Ping(ctx).Err()
	if errors.Is(err, fs.ErrPermission) {
		c.fail(fmt.Sprintf("%s: %v", db.Name(), err), "use sudo, or join the group that owns Redis's socket")
	} else if err != nil {
		c.fail(fmt.Sprintf("%s does not answer: %v", db.Name(), err), "start the Redis server at "+db.Options().Addr+"; forwarding goes on meanwhile")
	}
	return err == nil
}

func keyspaceEvents(ctx context.Context, dbs map[string]*sonic.DB) []admin.Finding {
	const setting = "notify-keyspace-events"
	c, asked := &check{name: "keyspace_events"}, map[string]bool{}
	for _, name := range []string{sonic.ConfigDB, sonic.ApplDB, sonic.StateDB} {
		db := dbs[name]
		if db == nil || asked[db.Options().Addr] {
			continue
		}
		asked[db.Options().Addr] = true
		reply, err := db.ConfigGet(ctx, setting).Result()
		has := func(flag string) bool { return strings.Contains(reply[setting], flag) }
		if err != nil {
			c.warn(fmt.Sprintf("the server of %s does not say whether it sends them: %v", name, err), "allow CONFIG GET, or the agent reads every table once a second")
		} else if announces := has("K") && (has("A") || has("g") && has("h")); !announces {
			c.warn(fmt.Sprintf("the server of %s has %s %q, so the agent reads every table once a second instead", name, setting, reply[setting]),
				fmt.Sprintf("%s CONFIG SET %s AKE, and put that in redis.conf", redisCLI(db), setting))
		}
	}
	if len(asked) == 0 {
		return nil
	}
	return c.result("Redis announces changes")
}

func redisCLI(db *sonic.DB) string {
	o := db.Options()
	if o.Network == "unix" {
		return fmt.Sprintf("redis-cli -s %s -n %d", o.Addr, o.DB)
	}
	return fmt.Sprintf("redis-cli -u redis://%s/%d", o.Addr, o.DB)
}

func configuration(ctx context.Context, conf, stateDB *sonic.DB) []admin.Finding {
	c := &check{name: "configuration"}
	// Outside SONiC there may be no mark at all. An agent that misses it says so in the check of its input.
	if mark, err := conf.Get(ctx, sonic.InitializedKey).Result(); err == nil && mark != "1" {
		c.warn("CONFIG_DB is not marked as loaded, so changes are ignored",
			fmt.Sprintf("let `config reload` finish; on plain Linux, load the configuration and run: %s SET %s 1", redisCLI(conf), sonic.InitializedKey))
	}
	errs, err := statedb.ReadErrors(ctx, stateDB)
	if err != nil {
		c.fail(err.Error(), "check Redis's log")
	}
	for _, e := range errs {
		c.fail(e.Key+" is refused: "+e.Reason, "fix or delete the row; its last good version stays in force until then")
	}
	return c.result("no row is refused")
}

func askAgent(ctx context.Context, stateDB *sonic.DB) []admin.Finding {
	c := &check{name: "agent"}
	agent, err := statedb.ReadAgent(ctx, stateDB)
	if err != nil {
		c.fail(err.Error(), "delete that key; the agent writes it again")
		return c.findings
	}
	if why := agent.Stale(time.Now()); why != "" {
		c.fail(why, startAgent)
		return c.findings
	}
	findings, err := admin.NewClient(agent.AdminSocket).Doctor(ctx)
	if err != nil {
		c.fail("the other checks were not made: "+err.Error(), "run doctor as the agent's user, and in its container if it has one; failing that, restart the agent")
	}
	return append(c.result("version %s answers", agent.Version), findings...)
}
