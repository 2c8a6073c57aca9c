package sim

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
)

// clientKinds are the scripts of a connection's life.
var clientKinds = []kind[func(*conn)]{
	{"short", (*conn).short},
	{"long", func(c *conn) {
		c.connect()
		c.talk(c.upTo(2*c.w.idle), c.scale(500*time.Millisecond, c.w.idle))
		c.close()
	}},
	{"lasting", func(c *conn) {
		c.connect()
		for !c.over && !c.w.closing {
			c.quiet(c.w.Dice.Between(c.w.idle/3, c.w.idle))
		}
		c.close()
	}},
	{"nearly idle", func(c *conn) {
		c.connect()
		for range 1 + c.w.Dice.IntN(int(c.w.length/c.w.idle)+1) {
			c.quiet(c.w.idle)
		}
		c.close()
	}},
	{"too idle", func(c *conn) {
		c.connect()
		c.sleep(c.w.Dice.Between(c.w.idle, 3*c.w.idle))
		c.send(pipeline.Data)
		c.close()
	}},
	{"port reuse", func(c *conn) {
		for range 1 + c.w.Dice.IntN(4) {
			c = c.reuse()
		}
		c.connect()
		c.talk(c.upTo(2*c.w.idle), c.w.idle)
		c.close()
	}},
	{"half-close", func(c *conn) {
		c.connect()
		c.talk(c.upTo(c.w.idle), c.w.idle)
		ours, theirs, patience := pipeline.ClientFIN, pipeline.ServerFIN, c.w.idle
		if c.w.Dice.Chance(0.3) {
			ours, theirs = theirs, ours
		} else if c.service.everDirect {
			patience = min(patience, c.w.halfClose)
		}
		c.fin(ours)
		c.talk(c.upTo(2*c.w.idle), patience)
		c.fin(theirs)
		c.send(pipeline.Data)
	}},
	{"data after both FINs", func(c *conn) {
		c.connect()
		c.talk(c.upTo(c.w.idle), c.w.idle)
		c.close()
		c.talk(c.upTo(3*c.w.global.CloseLinger), min(c.w.global.CloseLinger, c.w.halfClose))
	}},
	{"stale RST", func(c *conn) {
		c.connect()
		c.talk(c.upTo(c.w.idle), c.w.idle)
		c.rst()
		c.talk(c.upTo(5*c.w.global.CloseLinger), c.scale(c.w.global.CloseLinger/4, c.w.global.CloseLinger))
		c.talk(c.upTo(2*c.w.idle), c.w.idle)
		c.close()
	}},
	{"reset", func(c *conn) {
		c.connect()
		c.talk(c.scale(time.Millisecond, c.w.idle), c.w.idle)
		c.rst()
	}},
	{"vanishing", func(c *conn) {
		c.connect()
		c.talk(c.upTo(c.w.idle), c.w.idle)
	}},
	{"late SYN-ACK", func(c *conn) {
		c.answer = c.upTo(2 * c.w.global.SYNACKTimeout)
		c.connect()
		c.talk(c.upTo(2*c.w.idle), c.w.idle)
		c.close()
	}},
	{"unfinished handshakes", func(c *conn) {
		for range 1 + c.w.Dice.IntN(8) {
			c = c.w.newConn(c.thread, c.service, c.w.newHost(c.service), c.vip)
			c.answer = rig.Pick(c.w.Dice, c.answer, never)
			c.send(pipeline.SYN)
			c.sleep(c.upTo(200 * time.Millisecond))
			c.over = true
		}
	}},
	{"straight to a server", func(c *conn) {
		// Its server's packets look like those of a connection to the VIP.
		row := rig.Pick(c.w.Dice, c.service.servers...).row
		from := netip.AddrPortFrom(row.Address, cmp.Or(row.Port, c.vip.Port()))
		for _, flags := range []model.Flags{model.SYN | model.ACK, rig.Pick(c.w.Dice, model.ACK, model.FIN|model.ACK, model.RST)} {
			c.w.Send(model.Segment{From: from, To: c.client, Flags: flags, Source: c.w.anySource()})
			c.sleep(c.upTo(time.Second))
		}
	}},
	{"shared signature", func(c *conn) {
		w := c.w
		if c.client.Addr().Is6() {
			w.spawn(func(t *thread) {
				t.sleep(c.upTo(3 * w.global.SYNWindow))
				twin := w.newConn(t, c.service, twinOf(c.client), c.vip)
				twin.connect()
				twin.talk(c.upTo(2*w.idle), w.idle)
				twin.close()
				twin.over = true
			})
		}
		c.connect()
		c.talk(c.upTo(3*w.idle), w.idle)
		c.close()
	}},
}

func (w *world) startTraffic() {
	w.every(w.clientGap, func() {
		s := rig.Pick(w.Dice, w.services...)
		w.startClient(s, w.newHost(s), rig.Pick(w.Dice, s.addresses...))
	})
}

func (w *world) startClient(s *service, client, vip netip.AddrPort) {
	k := oneOf(w.Dice, clientKinds, w.clients)
	w.tally["client: "+k.name]++
	w.spawn(func(t *thread) {
		older := len(w.conns)
		k.do(w.newConn(t, s, client, vip))
		for _, c := range w.conns[older:] {
			c.over = c.over || c.thread == t
		}
	})
}

func (w *world) newHost(s *service) netip.AddrPort {
	w.hosts++
	addr := netip.AddrFrom4([4]byte{198, 18, byte(w.hosts >> 8), byte(w.hosts)})
	if s.row.Address.Is6() {
		addr = netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: byte(w.hosts >> 8), 15: byte(w.hosts)})
	}
	return netip.AddrPortFrom(addr, uint16(32768+w.Dice.IntN(28232)))
}

// twinOf returns another IPv6 client with the same signature. Adding the CRC's
// own polynomial to a message leaves its CRC as it is.
func twinOf(client netip.AddrPort) netip.AddrPort {
	b := client.Addr().As16()
	for i, x := range []byte{0x41, 0x06, 0x71, 0xdb, 0x01} {
		b[8+i] ^= x
	}
	return netip.AddrPortFrom(netip.AddrFrom16(b), client.Port())
}

func (c *conn) upTo(d time.Duration) time.Duration          { return c.w.Dice.Between(0, d) }
func (c *conn) scale(low, high time.Duration) time.Duration { return c.w.Dice.Scale(low, high) }

// connect sends SYNs as TCP does, and gives up after four.
func (c *conn) connect() {
	for try := 0; try < 4 && !c.established && !c.over; try++ {
		if c.send(pipeline.SYN); !c.established {
			c.sleep(time.Second << try)
		}
		if c.held > 0 && !c.established && len(c.w.faults) == 0 {
			c.w.fail(fmt.Errorf("%v: its SYN has been held for a second, with no fault", c))
		}
	}
	c.over = c.over || !c.established
	c.sleep(c.scale(50*time.Microsecond, 50*time.Millisecond))
	c.send(pipeline.Data)
}

// quiet sends a packet after a silence that is just short of d.
func (c *conn) quiet(d time.Duration) {
	if !c.over {
		c.sleep(d - 5*time.Millisecond)
		c.send(pipeline.Data)
	}
}

// talk goes on for about d, with silences shorter than patience.
func (c *conn) talk(d, patience time.Duration) {
	for end := c.w.Now() + d; !c.over && c.w.Now() < end; {
		c.quiet(min(c.w.Dice.Between(patience/4, patience), end-c.w.Now()+5*time.Millisecond))
	}
}

// fin sends one side's FIN, now and then twice.
func (c *conn) fin(side pipeline.Kind) {
	for again := true; again && !c.over; again = c.w.Dice.Chance(0.1) {
		if side == pipeline.ClientFIN {
			c.send(side)
		} else {
			c.reply(side)
			c.send(pipeline.Data)
		}
		c.sleep(c.scale(50*time.Microsecond, 200*time.Millisecond))
	}
}

func (c *conn) close() {
	sides := [2]pipeline.Kind{pipeline.ClientFIN, pipeline.ServerFIN}
	leader := c.w.Dice.IntN(2)
	c.fin(sides[leader])
	c.fin(sides[1-leader])
	c.w.expectRemoval(c)
}

func (c *conn) rst() {
	if c.w.Dice.Chance(0.5) {
		c.send(pipeline.ClientRST)
	} else if !c.over {
		c.reply(pipeline.ServerRST)
	}
}

func (c *conn) short() {
	c.connect()
	c.talk(c.scale(100*time.Microsecond, 2*time.Second), c.w.idle)
	c.close()
}

// reuse lives one life, and returns the next connection from the same port.
func (c *conn) reuse() *conn {
	d := c.w.Dice
	c.connect()
	c.talk(c.scale(time.Millisecond, c.w.idle), c.w.idle)
	switch n := d.IntN(10); {
	case n < 7:
		c.close()
		if n == 0 && !c.over {
			c.w.After(c.scale(time.Millisecond, time.Second), func() { c.reply(pipeline.ServerFIN) }) // its last ACK was lost
		}
	case n < 9:
		c.rst()
	}
	c.over = true
	if pause := 3 * c.w.global.CloseLinger; d.Chance(0.3) {
		c.w.ambushes[c.syn.Sig] = c.thread
		c.sleep(pause)
		delete(c.w.ambushes, c.syn.Sig)
	} else {
		c.sleep(c.scale(50*time.Microsecond, pause))
	}
	return c.w.newConn(c.thread, c.service, c.client, c.vip)
}
