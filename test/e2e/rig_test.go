package e2e

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dev/bmv2"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/need"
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
	released bool // the agent and the switch begin as the first release's
	without  core.Safeguard
}

var (
	shortLinger = []string{"close_linger_s", "1"}

	// keepsTerms is traffic that keeps the promise's terms under relearnSoon, even
	// if the machine stalls for a second.
	relearnSoon = []string{"idle_timeout", "3", "bins", "100"}
	keepsTerms  = lab.Load{Long: 200, Interval: 1500 * time.Millisecond, Rate: 100, Lifetime: time.Second}
)

// pastLinger is long enough, under shortLinger, for an entry that was taken for closed to be gone.
const pastLinger = 3 * time.Second

// rig is a lab with Prism running on its first switch, and the VIP web active.
type rig struct {
	*lab.Lab
	setup
	t     *testing.T
	addr  netip.AddrPort // of web
	proxy *proxy
	// The binaries that startAgent and startPlane run.
	agentBinary, planeBinary string
}

func start(t *testing.T, s setup) *rig {
	t.Helper()
	r := newRig(t, s)
	r.deploy()
	r.awaitPool(lab.Equal(r.Servers[:r.serving]))
	return r
}

// inEachFamily runs a test on a rig of its own for IPv4 and for IPv6.
func inEachFamily(t *testing.T, s setup, test func(*testing.T, *rig)) {
	t.Parallel()
	for _, family := range []lab.Family{lab.IPv4, lab.IPv6} {
		s := s
		s.family = family
		t.Run(family.String(), func(t *testing.T) { test(t, start(t, s)) })
	}
}

func newRig(t *testing.T, s setup) *rig {
	t.Helper()
	need.Root(t)
	need.Program(t, "redis-server")
	if s.network.BMv2 {
		need.P4Tool(t, bmv2.Program)
	}
	binary := prism
	if s.released {
		binary = release(t) // before any test runs in parallel, since building takes the whole machine
	}
	s.cost.reserve(t)
	s.network.Servers = cmp.Or(s.network.Servers, 5)
	s.serving, s.mode = cmp.Or(s.serving, s.network.Servers-1), cmp.Or(s.mode, "nat")
	l, err := lab.New(s.network)
	must(t, err)
	t.Cleanup(l.Close)
	r := &rig{Lab: l, setup: s, t: t, addr: s.family.VIP(1), agentBinary: binary, planeBinary: binary}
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
	must(r.t, r.Switch.StartPlane(r.t.Context(), r.planeBinary))
}

func (r *rig) startAgent() {
	r.t.Helper()
	target := r.Switch.Target()
	if r.embedded {
		target = ""
	} else if r.proxied {
		target = r.proxy.address
	}
	cmd := r.Switch.AgentCommand(r.agentBinary, target)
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

// drain drains a server, and waits until its bins have moved.
func (r *rig) drain(name string) lab.Status {
	r.t.Helper()
	r.set(r.server(name).Key(web), "admin_status", "drain")
	return r.await(name+" to lose its bins", func(s lab.Status) bool { return moved(s) && s.DIPs[name].Bins == 0 })
}

// divert drains a server whose bins are incomplete, and waits until they are diverted.
func (r *rig) divert(name string) lab.Status {
	r.t.Helper()
	r.set(r.server(name).Key(web), "admin_status", "drain")
	return r.await(name+"'s bins to be diverted", func(s lab.Status) bool {
		return s.Settled() && s.DIPs[name].Bins == 0 && s.Update.BinsDiverted > 0
	})
}

// loseState starts the agent again without its state directory, so that it knows no connection.
func (r *rig) loseState() {
	r.t.Helper()
	r.Switch.Agent.Kill()
	must(r.t, os.RemoveAll(r.Switch.StateDir()))
	r.startAgent()
	r.awaitAgent()
}

// admin returns a client of the agent's socket.
func (r *rig) admin() *admin.Client {
	r.t.Helper()
	agent, err := admin.Find(r.t.Context(), r.db(sonic.StateDB))
	must(r.t, err)
	return agent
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
