package sim

import (
	"net/netip"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
)

// A seed changes its meaning with every change of the simulator. So each kind of fault
// that seeds have found is kept as a script, which the same checks judge.

const ms, sec = time.Millisecond, time.Second

// script is one VIP of one bin with the server s1, and a client that is about to connect.
type script struct {
	*conn
	t *testing.T
}

var scripts = map[string]struct {
	mode config.Mode
	vary func(*scenario, *service)
	play func(*script)
}{
	"a FIN is overtaken by the other side's": {config.ModeNAT, nil, func(s *script) {
		s.connect()
		s.late(20*ms, func() { s.send(pipeline.ClientFIN) })
		s.reply(pipeline.ServerFIN)
		s.wantEntries(s.w.global.CloseLinger+sec, 0)
	}},
	"a reused port's SYN overtakes the FINs, and its SYN-ACK is lost": {config.ModeNAT, nil, func(s *script) {
		s.connect()
		s.late(100*ms, func() { s.send(pipeline.ClientFIN); s.reply(pipeline.ServerFIN) })
		s.reconnect(never)
		s.unseen(func() { s.reply(pipeline.SYNACK) })
		s.survive()
	}},
	"a reused port's SYN overtakes a RST, and replies bypass the switch": {config.ModeNextHop, nil, func(s *script) {
		s.connect()
		s.late(100*ms, func() { s.send(pipeline.ClientRST) })
		s.reconnect(never)
		s.survive()
	}},
	"the FINs come from a slower source than the next handshake": {config.ModeNAT, func(c *scenario, _ *service) { c.plane.Sources = 2 }, func(s *script) {
		s.connect()
		s.sleep(sec)
		s.w.StallSource(1, 2*sec)
		s.in, s.out = 1, 1
		s.send(pipeline.ClientFIN)
		s.reply(pipeline.ServerFIN)
		s.reconnect(ms)
		s.survive()
	}},
	"a cut connection's events come after its port has reached another server": {config.ModeNAT, nil, func(s *script) {
		s.late(3*sec, s.connect)
		s.replaceServer(config.AdminDown)
		s.reconnect(ms)
		s.survive()
	}},
	"a SYN-ACK comes for a bin that has lost its server": {config.ModeNextHop, nil, func(s *script) {
		s.answer = 500 * ms
		s.send(pipeline.SYN)
		s.service.servers[0].row.AdminStatus = config.AdminDown
		s.w.configure()
		s.wantEntries(2*sec, 0)
	}},
	"a handshake is lost, and the agent is killed while it diverts": {config.ModeNAT, nil, func(s *script) {
		s.unseen(s.connect)
		s.replaceServer(config.AdminDrain)
		s.w.kill(false, false)
		s.survive()
	}},
	"a closed pin's port is reused while no agent runs, and those events are lost": {config.ModeNAT, func(c *scenario, _ *service) { c.forgetful = true }, func(s *script) {
		s.connect()
		s.replaceServer(config.AdminDrain)
		s.close()
		s.w.outage(s.w.Disconnect)
		s.reconnect(ms)
		s.connect()
		s.survive()
	}},
	"a bin that has dropped an entry untested has also lost its last event": {config.ModeNAT, func(c *scenario, _ *service) { c.global.MCTLimit = 3 }, func(s *script) {
		s.connect()
		s.send(pipeline.ClientRST)
		s.over = true
		s.unseen(func() { s.w.Send(model.Segment{From: s.client, To: s.vip, Flags: model.RST}) })
		s.wantEntries(s.w.global.CloseLinger+sec, 0)
		s.replaceServer(config.AdminDrain) // the run's end checks that the drain ends
	}},
	"a second IPv6 client comes just after the first has half closed": {config.ModeNAT, func(_ *scenario, s *service) { s.row.Address = s.address(200, 1, true) }, func(s *script) {
		s.connect()
		s.quiet(s.w.global.SYNWindow + sec)
		s.send(pipeline.ClientFIN)
		first := s.conn
		s.conn = s.w.newConn(s.thread, s.service, twinOf(s.client), s.vip)
		s.connect()
		first.reply(pipeline.ServerFIN)
		first.send(pipeline.ClientFIN)
		first.over = true
		s.survive()
	}},
}

func TestScripts(t *testing.T) {
	for name, c := range scripts {
		t.Run(name, func(t *testing.T) {
			scene := scenario{
				length: 40 * sec, idle: 10 * sec, halfClose: 3 * sec, relearn: 10 * sec, faults: []string{"scripted"},
				global: config.Global{UpdateLimit: sec / 2, SYNACKTimeout: 3 * sec, SYNWindow: 5 * sec, CloseLinger: 2 * sec},
				link:   rig.Link{Poll: 10 * ms, Trip: ms / 10},
				plane:  model.Options{Sources: 1, Capacity: pipeline.Capacity{DIPs: ampleDIPs}},
			}
			web := &service{pool: config.Pool{Name: "web"}}
			web.row = config.VIP{
				Name: "web", Pool: "web", Address: web.address(200, 1, false), Port: 80, Mode: c.mode, Bins: 1,
				IdleTimeout: scene.idle, HalfCloseTimeout: scene.halfClose, ReturnPath: config.ReturnSwitch,
			}
			if c.vary != nil {
				c.vary(&scene, web)
			}
			web.addServer(1)
			finished := false
			_, err := play(rig.NewDice(1), scene, Options{}, func(w *world) {
				w.services = []*service{web}
				w.configure()
				w.spawn(func(client *thread) {
					client.sleep(2 * sec)
					s := &script{w.newConn(client, web, w.newHost(web), web.vip()), t}
					c.play(s)
					s.over, finished = true, true
				})
			})
			if err != nil || !finished {
				t.Errorf("finished %v: %v", finished, err)
			}
		})
	}
}

// late has the events of what f sends overtaken, by d.
func (s *script) late(d time.Duration, f func()) {
	s.sleep(2 * s.w.Poll)
	f()
	s.w.DelayQueued(d)
}

// unseen drops the events of what f sends.
func (s *script) unseen(f func()) {
	s.sleep(2 * s.w.Poll)
	s.w.Loss = 1
	f()
	s.sleep(2 * s.w.Poll)
	s.w.Loss = 0
}

// reconnect ends the connection, and sends a SYN from the same port. The server answers after a time.
func (s *script) reconnect(answer time.Duration) {
	s.over = true
	s.conn = s.w.newConn(s.thread, s.service, s.client, s.vip)
	s.answer, s.in, s.out = answer, 0, 0
	s.send(pipeline.SYN)
	s.sleep(50 * ms)
}

func (s *script) replaceServer(status config.AdminStatus) {
	s.service.servers[len(s.service.servers)-1].row.AdminStatus = status
	s.service.addServer(1)
	s.w.configure()
	s.sleep(sec)
}

// survive has the connection stay as silent as it may, around a drain of its server.
func (s *script) survive() {
	s.send(pipeline.Data)
	s.quiet(s.w.idle)
	s.replaceServer(config.AdminDrain)
	s.quiet(s.w.idle - sec)
	if s.over || s.lost || s.server == (netip.AddrPort{}) {
		s.t.Errorf("the connection has ended: %q", s.excuse)
	}
}

func (s *script) wantEntries(after time.Duration, want int) {
	if s.sleep(after); s.w.Entries() != want {
		s.t.Errorf("%d entries after %v, want %d", s.w.Entries(), after, want)
	}
}
