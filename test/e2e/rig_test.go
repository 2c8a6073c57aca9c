package e2e

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/balancer"
	"github.com/prism-lb/prism/internal/bmv2"
	"github.com/prism-lb/prism/internal/lab"
	"github.com/prism-lb/prism/internal/localredis"
	"github.com/prism-lb/prism/internal/need"
	"github.com/prism-lb/prism/internal/state"
	"github.com/prism-lb/prism/pkg/sonic"
)

// The VIP that every test has, and the rows that configure it.
const (
	web       = "web"
	webKey    = "PRISM_VIP|web"
	poolKey   = "PRISM_POOL|web"
	globalKey = "PRISM_GLOBAL|global"
)

// setup is how a test begins. The zero setup is a light test of an IPv4 nat VIP
// on XDP, with four of five servers in its pool.
type setup struct {
	cost    cost
	network lab.Options
	family  lab.Family
	mode    string
	serving int // how many servers are in the pool, if not all but the last
	// Further fields and values of the VIP's, the pool's and the global row.
	vip, pool, global []string

	noRoutes bool // SONiC's route and neighbour tables are empty
	embedded bool // the agent runs the XDP switch itself
	proxied  bool // P4Runtime goes through a proxy
	without  balancer.Safeguard
}

// rig is a lab with Prism running on its first switch, and the VIP web active.
type rig struct {
	*lab.Lab
	setup
	t     *testing.T
	addr  netip.AddrPort // of web
	proxy *proxy
}

func start(t *testing.T, s setup) *rig {
	t.Helper()
	r := newRig(t, s)
	r.deploy()
	r.awaitPool(lab.Equal(r.Servers[:r.serving]))
	return r
}

func newRig(t *testing.T, s setup) *rig {
	t.Helper()
	need.Root(t)
	need.Program(t, "redis-server")
	if s.network.BMv2 {
		need.P4Tool(t, bmv2.Program)
	}
	s.cost.reserve(t)
	s.network.Servers = cmp.Or(s.network.Servers, 5)
	s.serving, s.mode = cmp.Or(s.serving, s.network.Servers-1), cmp.Or(s.mode, "nat")
	l, err := lab.New(s.network)
	must(t, err)
	t.Cleanup(l.Close)
	r := &rig{Lab: l, setup: s, t: t, addr: s.family.VIP(1)}
	t.Cleanup(r.explainFailure)
	return r
}

// deploy starts and configures Prism on r.Switch.
func (r *rig) deploy() {
	r.t.Helper()
	ctx := r.t.Context()
	must(r.t, r.Switch.StartRedis(ctx, localredis.Options{}))
	if !r.noRoutes {
		must(r.t, r.Switch.PublishRoutes(ctx))
	}
	fields := append([]string{"mode", r.mode}, r.vip...)
	if r.network.DirectReturn {
		fields = append(fields, "return_path", "direct")
	}
	if r.mode == "vxlan" {
		fields = append(fields, "vni", fmt.Sprint(lab.VNI))
		r.set(globalKey, "tunnel_source", r.Client.Gateway(r.family).String())
		for _, s := range r.Servers {
			must(r.t, s.AcceptVXLAN())
		}
	}
	must(r.t, r.Switch.AddVIP(ctx, web, r.addr, r.Servers[:r.serving], fields...))
	r.set(poolKey, r.pool...)
	r.set(globalKey, r.global...)
	if !r.embedded {
		r.startPlane()
	}
	if r.proxied {
		r.proxy = startProxy(r.t, r.Switch)
	}
	r.startAgent()
}

func (r *rig) startPlane() {
	r.t.Helper()
	must(r.t, r.Switch.StartPlane(r.t.Context(), prism))
}

func (r *rig) startAgent() {
	r.t.Helper()
	target := r.Switch.Target()
	if r.embedded {
		target = ""
	} else if r.proxied {
		target = r.proxy.address
	}
	cmd := r.Switch.AgentCommand(prism, target)
	cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%d", withoutVar, r.without))
	must(r.t, r.Switch.StartAgent(cmd))
}

func (r *rig) explainFailure() {
	if r.t.Failed() {
		r.t.Logf("the agent's log ends:\n%s", r.Switch.LogTail("agent", 25))
		r.t.Logf("the switch's log ends:\n%s", r.Switch.LogTail("switch", 5))
	}
}

func (r *rig) db(name string) *sonic.DB { return r.Switch.Redis.DB(name) }

func (r *rig) set(key string, fields ...string) {
	r.t.Helper()
	if len(fields) > 0 {
		must(r.t, r.Switch.Set(r.t.Context(), key, fields...))
	}
}

// hset is set by way of redis-cli, as an operator would do it.
func (r *rig) hset(key string, fields ...string) {
	r.t.Helper()
	args := append([]string{"-s", r.Switch.Redis.Socket(sonic.ConfigDB), "-n", "4", "HSET", key}, fields...)
	if out, err := exec.Command(need.Program(r.t, "redis-cli"), args...).CombinedOutput(); err != nil {
		r.t.Fatalf("redis-cli: %v: %s", err, out)
	}
}

// command runs a prism command against the switch, and returns all that it printed.
func (r *rig) command(args ...string) (string, error) {
	return r.Switch.Run(prism, append(args, "--db-config", r.Switch.Redis.ConfigPath())...)
}

func (r *rig) server(name string) *lab.Server {
	r.t.Helper()
	for _, s := range r.Servers {
		if s.Name == name {
			return s
		}
	}
	r.t.Fatalf("there is no server %q", name)
	return nil
}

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

func (r *rig) awaitPool(weights lab.Weights) lab.Status {
	r.t.Helper()
	return r.await(fmt.Sprint("the pool to be ", weights), func(s lab.Status) bool {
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

// drain drains a server, and waits until its bins have moved.
func (r *rig) drain(name string) lab.Status {
	r.t.Helper()
	r.set(r.server(name).Key(web), "admin_status", "drain")
	return r.await(name+" to lose its bins", func(s lab.Status) bool { return s.Settled() && s.DIPs[name].Bins == 0 })
}

// add puts a server in the pool.
func (r *rig) add(s *lab.Server) {
	r.t.Helper()
	r.set(s.Key(web), "address", s.Addr(r.family).String())
}

// change makes a change with redis-cli, and waits for it to be complete.
func (r *rig) change(c lab.Change) {
	r.t.Helper()
	r.hset(c.Server.Key(web), c.Field, c.Value)
	r.awaitPool(c.After)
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

// awaitCount waits until n packets are counted under reasons whose names have the word.
func (r *rig) awaitCount(word string, n uint64) {
	r.t.Helper()
	r.eventually(fmt.Sprintf("%d packets to be counted as %s", n, word), func() bool {
		reasons, err := state.ReadDrops(r.t.Context(), r.db(sonic.CountersDB))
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
		reason = r.db(sonic.StateDB).HGet(r.t.Context(), state.ErrorTable+"|"+key, "reason").Val()
		return reason != ""
	})
	return reason
}

// run starts a load, by default to web.
func (r *rig) run(load lab.Load) *lab.Traffic {
	r.t.Helper()
	load.To = cmp.Or(load.To, r.addr)
	traffic, err := r.Start(r.t.Context(), load)
	must(r.t, err)
	r.t.Cleanup(func() { traffic.Stop() })
	return traffic
}

// Some of every kind of connection, at a rate that many tests can keep up side by side.
var mixed = lab.Load{Long: 100, Interval: 500 * time.Millisecond, Silent: 100, Rate: 100, Lifetime: 200 * time.Millisecond}

// flawless stops traffic, and requires that nothing broke, was refused or was sent twice.
func (r *rig) flawless(traffic *lab.Traffic) lab.Report {
	r.t.Helper()
	report := traffic.Stop()
	if r.t.Log(report); !report.Flawless() {
		r.t.Errorf("the traffic was harmed\n%+v", r.status())
	}
	return report
}

// unbroken is flawless for a test in which SYNs have to wait for an agent.
func (r *rig) unbroken(traffic *lab.Traffic) {
	r.t.Helper()
	report := traffic.Stop()
	if r.t.Log(report); report.Broken+report.Refused > 0 {
		r.t.Errorf("connections were lost\n%+v", r.status())
	}
}

// connect opens a connection to web.
func (r *rig) connect() *lab.Conn {
	r.t.Helper()
	c, err := r.Client.Connect(r.t.Context(), r.addr)
	must(r.t, err)
	r.t.Cleanup(c.Abort)
	return c
}

func (r *rig) connectMany(n int) []*lab.Conn {
	r.t.Helper()
	conns := make([]*lab.Conn, n)
	for i := range conns {
		conns[i] = r.connect()
	}
	return conns
}

// connectPinned opens a connection and drains its server.
func (r *rig) connectPinned() *lab.Conn {
	r.t.Helper()
	c := r.connect()
	if s := r.drain(c.Server); s.DIPs[c.Server].Pinned == 0 {
		r.t.Fatalf("the connection is not pinned: %+v", s)
	}
	return c
}

// checkAll requires that each connection is still on its server.
func (r *rig) checkAll(conns []*lab.Conn) {
	r.t.Helper()
	for _, c := range conns {
		if err := c.Check(); err != nil {
			r.t.Fatalf("the connection to %s broke: %v", c.Server, err)
		}
	}
}

func (r *rig) counter(n *lab.Namespace, name string) int {
	r.t.Helper()
	counters, err := n.Counters()
	must(r.t, err)
	return counters[name]
}

// drop makes a host drop the packets that match an nftables rule at a hook, until undo is called.
func (r *rig) drop(n *lab.Namespace, hook, match string) (undo func()) {
	r.t.Helper()
	nft := func(commands string) {
		r.t.Helper()
		_, err := n.Run(need.Program(r.t, "nft"), commands)
		must(r.t, err)
	}
	nft(fmt.Sprintf("table inet t { chain %[1]s { type filter hook %[1]s priority 0; %s drop; }; }", hook, match))
	return func() { nft("flush chain inet t " + hook) }
}

func mentions(t *testing.T, what, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			t.Errorf("%s does not mention %q: %s", what, word, text)
		}
	}
}
