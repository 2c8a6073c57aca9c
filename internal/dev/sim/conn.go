package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

// conn is one TCP connection, both its ends, and where it began.
type conn struct {
	*thread
	id          int
	service     *service
	client, vip netip.AddrPort
	wire        *wire
	// answer is how long its server takes over a SYN-ACK, or never.
	answer time.Duration

	// The sources that the client's and the server's packets cross.
	in, out uint8

	// These are set when its first SYN is forwarded.
	server      netip.AddrPort
	began       time.Duration
	syn         pipeline.Event
	mode        pipeline.Mode
	repliesSeen bool // they cross the switch
	protection

	held        int // SYNs that wait for the agent
	established bool
	over        bool // it sends nothing more
}

func (w *world) anySource() uint8 { return uint8(w.Dice.IntN(w.plane.Sources)) }

// source is where a packet crosses. Now and then the routes change.
func (c *conn) source(usual *uint8) uint8 {
	if c.w.plane.Sources > 1 && c.w.Dice.Chance(0.1) {
		*usual = c.w.anySource()
	}
	return *usual
}

func (w *world) newConn(t *thread, s *service, client, vip netip.AddrPort) *conn {
	c := &conn{thread: t, id: len(w.conns), service: s, client: client, vip: vip, wire: w.wire(pipeline.Sign(0, client))}
	c.answer = w.Dice.Scale(100*time.Microsecond, 100*time.Millisecond)
	c.in, c.out, c.wipedAt = w.anySource(), w.anySource(), never
	w.conns = append(w.conns, c)
	return c
}

func (c *conn) String() string {
	return fmt.Sprintf("%012x bin %d: connection %d", pipeline.Sign(0, c.client).Client(), c.syn.Bin, c.id)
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
	source := c.source(&c.in)
	pass := target.Begin(w.Now(), model.Segment{From: c.client, To: c.vip, Flags: flagsOf[kind], Seq: uint32(c.id), Source: source})
	pause()
	pass.ReadBin()
	pause()
	if target == w.Target {
		c.arrive(kind, pass.Finish(w.Now()), source, pass.Number())
	}
}

func (w *world) released(out model.Output) {
	c := w.conns[out.Segment.Seq]
	c.held--
	var number uint32
	if vip, ok := lookup(w, pipeline.VIP{Addr: c.vip}); ok {
		counts, _ := w.Target.BinCounts([]pipeline.BinID{pipeline.Sign(vip.ID, c.client).Bin(vip.BinBase, vip.BinCount)})
		number = counts[out.Segment.Source].SYNs - 1
	}
	c.arrive(pipeline.SYN, out.Outcome, out.Segment.Source, number)
}

// arrive checks where one of the client's packets went. number is a SYN's.
func (c *conn) arrive(kind pipeline.Kind, out model.Outcome, source uint8, number uint32) {
	w := c.w
	if out.Server.IsValid() && !c.service.owns(out.Server.Addr()) {
		w.fail(Broken{fmt.Sprintf("%v: its %s reached %v, a server of another VIP", c, kindNames[kind], out.Server)})
	}
	if !c.server.IsValid() && out.Server.IsValid() {
		c.begin(out, source, number)
	}
	if w.trace != nil {
		w.logf("%v: %s %+v", c, kindNames[kind], out)
	}
	if kind != pipeline.SYN || out.Verdict != model.Drop {
		c.record(kind, netip.AddrPort{})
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
	case !c.over && !c.targetIsEmpty():
		c.displace(fmt.Sprintf("its %s went to %v (%v)", kindNames[kind], out.Server, out.Reason))
		if c.over = true; out.Server.IsValid() {
			c.replyFrom(out.Server, pipeline.ServerRST)
		}
	}
}

func (c *conn) begin(out model.Outcome, source uint8, number uint32) {
	w := c.w
	c.server, c.began = out.Server, w.Now()
	w.tally["connections"]++
	vip, _ := lookup(w, pipeline.VIP{Addr: c.vip})
	dip, _ := lookup(w, pipeline.DIP{ID: out.DIP})
	sig := pipeline.Sign(vip.ID, c.client)
	c.syn = pipeline.Event{Sig: sig, Bin: sig.Bin(vip.BinBase, max(vip.BinCount, 1)), Number: number, DIP: out.DIP, Kind: pipeline.SYN, Source: source}
	c.mode = dip.Mode
	c.repliesSeen = c.mode == pipeline.NAT || c.service.row.ReturnPath == config.ReturnSwitch && (!c.service.bypassed || sig.Hash()&256 != 0)
	if w.owners[c.syn.Bin] == out.DIP || c.wire.pinnedAt != 0 { // or else the bin was rewritten under the SYN
		c.givenAt = min(w.givenAt[c.syn.Bin], w.Now()-reaction)
	}
	w.live = append(w.live, c)
	w.checkChoice(c)
}

func (c *conn) record(kind pipeline.Kind, from netip.AddrPort) {
	unknown := c.lost || c.forgottenAt != 0 || c.untracked != 0 || c.toldAt == 0 && c.w.Now() > c.began+reaction
	superfluous := unknown || kind != pipeline.Data && c.halfClosed() != never || slices.ContainsFunc(c.wire.packets, func(p packet) bool {
		return p.conn == c && is(kind, pipeline.ClientRST, pipeline.ServerRST)(p)
	})
	c.wire.packets = append(c.wire.packets, packet{c.w.Now(), kind, c, from, superfluous})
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
		if back, _ := lookup(w, pipeline.Return{From: from}); back.VIPAddr != c.vip && !c.over && !c.targetIsEmpty() {
			c.displace(fmt.Sprintf("a reply from %v was not translated", from))
		}
	}
	w.Send(model.Segment{From: from, To: c.client, Flags: flagsOf[kind], Source: c.source(&c.out)})
	c.record(kind, server)
	if w.trace != nil {
		w.logf("%v: %s from %v", c, kindNames[kind], server)
	}
}
