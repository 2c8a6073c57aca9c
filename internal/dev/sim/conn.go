package sim

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

// restoreLimit is how long a connected agent may leave a VIP out of an empty target.
const restoreLimit = 30 * time.Second

// conn is one TCP connection, both its ends, and where it began.
type conn struct {
	*thread
	id          int
	service     *service
	client, vip netip.AddrPort
	wire        *wire
	// answer is how long its server takes over a SYN-ACK, or never.
	answer time.Duration

	// These are set when its first SYN is forwarded.
	server      netip.AddrPort
	began       time.Duration
	sig         pipeline.Signature
	bin         pipeline.BinID
	dip         pipeline.DIPID
	mode        pipeline.Mode
	repliesSeen bool // they cross the switch

	held        int // SYNs that wait for the agent
	established bool
	over        bool // it sends nothing more
}

func (w *world) newConn(t *thread, s *service, client, vip netip.AddrPort) *conn {
	c := &conn{thread: t, id: len(w.conns), service: s, client: client, vip: vip, wire: w.wire(pipeline.Sign(0, client))}
	c.answer = w.Dice.Scale(100*time.Microsecond, 100*time.Millisecond)
	w.conns = append(w.conns, c)
	return c
}

func (c *conn) String() string {
	return fmt.Sprintf("%012x bin %d: connection %d", pipeline.Sign(0, c.client).Client(), c.bin, c.id)
}

var flagsOf = [...]model.Flags{
	pipeline.SYN: model.SYN, pipeline.SYNACK: model.SYN | model.ACK, pipeline.Data: model.ACK,
	pipeline.ClientFIN: model.FIN | model.ACK, pipeline.ServerFIN: model.FIN | model.ACK,
	pipeline.ClientRST: model.RST, pipeline.ServerRST: model.RST,
}

// send passes one of the client's packets through the switch, with time for
// writes between its stages.
func (c *conn) send(kind pipeline.Kind) {
	if c.over {
		return
	}
	w, target := c.w, c.w.Target
	pause := func() {
		if w.transit > 0 {
			c.sleep(w.Dice.Between(0, w.transit))
		}
	}
	pass := target.Begin(w.Now(), model.Segment{From: c.client, To: c.vip, Flags: flagsOf[kind], Seq: uint32(c.id)})
	pause()
	pass.ReadBin()
	pause()
	if target == w.Target {
		c.arrive(kind, pass.Finish(w.Now()))
	}
}

func (w *world) released(out model.Output) {
	c := w.conns[out.Segment.Seq]
	c.held--
	c.arrive(pipeline.SYN, out.Outcome)
}

// arrive checks where one of the client's packets went.
func (c *conn) arrive(kind pipeline.Kind, out model.Outcome) {
	w := c.w
	w.tally["packets"]++
	if out.Server.IsValid() && !c.service.owns(out.Server.Addr()) {
		w.fail(Broken{fmt.Sprintf("%v: its %s reached %v, a server of another VIP", c, kindNames[kind], out.Server)})
	}
	if !c.server.IsValid() && out.Server.IsValid() {
		c.begin(out)
	}
	if w.trace != nil {
		w.logf("%v: %s %+v", c, kindNames[kind], out)
	}
	if kind != pipeline.SYN || out.Verdict != model.Drop {
		c.wire.packets = append(c.wire.packets, packet{at: w.Now(), kind: kind, conn: c})
	}

	switch {
	case out.Verdict == model.Held:
		c.held++
		w.tally["held SYNs"]++
		w.SendPunts()
	case kind == pipeline.SYN && !out.Server.IsValid():
		// Turned away, or lost. The client will send it again.
	case kind == pipeline.SYN && (c.over || c.established):
		// It was held for so long that a repeat has done its work.
	case out.Server == c.server:
		if kind == pipeline.SYN && c.answer != never {
			w.After(c.answer, c.accept)
		}
	case !c.over && !c.awaitsRestore():
		c.stray(fmt.Sprintf("its %s went to %v (%v), and it began on %v", kindNames[kind], out.Server, out.Reason, c.server))
		if out.Server.IsValid() {
			c.replyFrom(out.Server, pipeline.ServerRST)
		}
	}
}

func (c *conn) begin(out model.Outcome) {
	w := c.w
	c.server, c.dip, c.began = out.Server, out.DIP, w.Now()
	w.tally["connections"]++
	vip, _ := lookup(w, pipeline.VIP{Addr: c.vip})
	dip, _ := lookup(w, pipeline.DIP{ID: out.DIP})
	c.sig, c.mode = pipeline.Sign(vip.ID, c.client), dip.Mode
	c.bin = c.sig.Bin(vip.BinBase, max(vip.BinCount, 1))
	c.repliesSeen = c.service.row.ReturnPath == config.ReturnSwitch && !c.service.bypassed
}

func lookup[E pipeline.Entry](w *world, key E) (E, bool) {
	entry, err := w.Target.Lookup(key)
	found, ok := entry.(E)
	return found, ok && err == nil
}

// accept is the server's answer to a SYN. One in twenty is lost beyond the switch.
func (c *conn) accept() {
	if c.over {
		return
	}
	c.reply(pipeline.SYNACK)
	if !c.established && !c.w.Dice.Chance(0.05) {
		c.established = true
		c.alarm(0)
	}
}

// reply passes one of the server's packets through the switch, if that is its way.
func (c *conn) reply(kind pipeline.Kind) { c.replyFrom(c.server, kind) }

func (c *conn) replyFrom(server netip.AddrPort, kind pipeline.Kind) {
	w := c.w
	if !c.repliesSeen {
		return
	}
	from := c.vip
	if c.mode == pipeline.NAT {
		from = server
		if back, _ := lookup(w, pipeline.Return{From: from}); back.VIPAddr != c.vip && !c.over && !c.awaitsRestore() {
			c.stray(fmt.Sprintf("a reply from %v was not translated", from))
		}
	}
	w.Send(model.Segment{From: from, To: c.client, Flags: flagsOf[kind]})
	c.wire.packets = append(c.wire.packets, packet{w.Now(), kind, c, server})
	if w.trace != nil {
		w.logf("%v: %s from %v", c, kindNames[kind], server)
	}
}

// awaitsRestore reports whether the target is still empty, so that packets are
// lost and not misdirected.
func (c *conn) awaitsRestore() bool {
	w := c.w
	if len(w.wipes) == 0 {
		return false
	}
	wipe := w.wipes[len(w.wipes)-1]
	return wipe >= c.began && w.restored(c, wipe) >= w.Now()-2*w.transit && w.uptime(wipe, w.Now()) < restoreLimit
}

// stray ends a connection that has lost its server, and the run unless it has an excuse.
func (c *conn) stray(what string) {
	c.over = true
	if name, ok := c.w.excuse(c); ok {
		c.w.note("excused: "+name, c)
	} else {
		c.w.fail(Broken{fmt.Sprintf("%v: %s", c, what)})
	}
}
