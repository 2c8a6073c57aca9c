package core

import (
	"github.com/prism-lb/prism/internal/core/binstate"
	"github.com/prism-lb/prism/internal/core/pins"
	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/core/tick"
	"github.com/prism-lb/prism/internal/core/tracker"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Reason is why an entry was removed.
type Reason uint8

// The reasons.
const (
	Closed     Reason = iota // its FINs or a RST were seen, and it has lingered
	Unanswered               // its handshake never ended
	Silent                   // it sent nothing for as long as it may
	Unwatched                // it was reset or half closed, and there was no room to test it
	ServerGone               // its signature no longer reaches its server

	// NumReasons is the length of an array indexed by Reason.
	NumReasons = int(ServerGone) + 1
)

func (r Reason) String() string {
	return [NumReasons]string{"closed", "unanswered", "silent", "unwatched", "server_gone"}[r]
}

// reasonFor is why an entry goes when its time is up.
func reasonFor(e tracker.Entry) Reason {
	switch e.State() {
	case tracker.Closing:
		return Closed
	case tracker.HalfOpen, tracker.OnlyFIN:
		return Unanswered
	}
	return Silent
}

// entries is the SCT. Beside its tracker.Entry a slot notes the server that its
// connection was last known to reach. That is used to tell when the connection is
// gone, and to restore its pin to an empty target; it is never a reason to pin.
type entries struct {
	table      *sct.Table
	maxEntries int        // zero is no limit
	services   []*service // by VIP id
	// spilled has the pinned connections that the table has no room for.
	spilled      map[pipeline.Signature]*sct.Slot
	spilledInBin map[pipeline.BinID]int
	// When each server was last heard from, and last left a SYN unanswered.
	replied, unanswered []tick.Tick

	probes    [sct.MaxProbes]sct.Probe // for Learn
	perServer []int32                  // for Status
}

// conn is a signature with all that a change to its entry needs. Like its slot,
// which is nil while there is no entry, it is good until the table next changes.
type conn struct {
	s    *service
	n    *binstate.Bin
	slot *sct.Slot
	sig  pipeline.Signature
	bin  pipeline.BinID
}

func (c *conn) server() pipeline.DIPID { return pipeline.DIPID(c.slot.DIP()) }

func (c *conn) entry() tracker.Entry {
	if c.slot == nil {
		return 0
	}
	return tracker.Entry(c.slot.Meta())
}

// store gives an entry a new value.
func (c *conn) store(e tracker.Entry) {
	c.s.states[c.entry().State()]--
	c.s.states[e.State()]++
	c.slot.SetMeta(uint32(e))
}

func (b *Balancer) evidence(n *binstate.Bin) tracker.Evidence {
	return tracker.Evidence{Now: b.tick, LastLoss: n.LastLoss, Verified: n.Verified, Untracked: n.Is(binstate.Untracked)}
}

func (b *Balancer) find(sig pipeline.Signature, bin pipeline.BinID) conn {
	c := conn{s: b.services[sig.VIP()], n: b.bin(bin), slot: b.table.Find(uint32(bin), sig.Client()), sig: sig, bin: bin}
	if c.slot == nil {
		c.slot = b.spilled[sig]
	}
	return c
}

// record returns an entry's part of the MCT, or nil.
func (b *Balancer) record(c *conn) *pins.Record {
	if !c.entry().Is(tracker.InMCT) {
		return nil
	}
	return b.pins.Get(c.sig)
}

// reaches returns the server that a signature's packets go to. While a write is in
// flight, they may already go to next.
func (b *Balancer) reaches(c *conn) (now, next pipeline.DIPID) {
	now, next = c.n.Owner, c.n.Next
	if r := b.record(c); r != nil {
		if r.Have.Steers() {
			now = pipeline.DIPID(r.Have)
		}
		if r.Want.Steers() {
			next = pipeline.DIPID(r.Want)
		}
	}
	return now, next
}

// isStale reports whether an entry's connection has lost its server, as by a cut.
func (b *Balancer) isStale(c *conn) bool {
	now, next := b.reaches(c)
	return c.server() == 0 || c.server() != now && c.server() != next
}

// unpinned returns the number of a bin's entries that lack a confirmed pin.
func (b *Balancer) unpinned(bin pipeline.BinID) int {
	_, pinned := b.pins.InBin(bin)
	return b.table.Len(uint32(bin)) + b.spilledInBin[bin] - pinned
}

func (b *Balancer) tableFull() bool { return b.maxEntries != 0 && b.table.Total() >= b.maxEntries }

// add makes an entry, unless the table is full. No known connection is evicted for it.
func (b *Balancer) add(c *conn, server pipeline.DIPID, e tracker.Entry) bool {
	if !b.tableFull() {
		c.slot = b.table.Insert(uint32(c.bin), c.sig.Client(), uint16(server), uint32(e))
	}
	if c.slot != nil {
		c.s.states[e.State()]++
		b.totals.Opened++
	}
	return c.slot != nil
}

// addForPin is add for a connection that is pinned in any case.
func (b *Balancer) addForPin(c *conn, server pipeline.DIPID, e tracker.Entry) {
	if !b.add(c, server, e) {
		c.slot = new(sct.Slot)
		c.slot.SetDIP(uint16(server))
		c.store(e)
		b.spilled[c.sig] = c.slot
		b.spilledInBin[c.bin]++
	}
}

// unspill takes an entry off the spilled ones, and reports whether it was one.
func (b *Balancer) unspill(c *conn) bool {
	if b.spilled[c.sig] == nil {
		return false
	}
	delete(b.spilled, c.sig)
	if b.spilledInBin[c.bin]--; b.spilledInBin[c.bin] == 0 {
		delete(b.spilledInBin, c.bin)
	}
	return true
}

// retire is the one place where a connection is given up. The caller deletes its slot.
func (b *Balancer) retire(c *conn, why Reason) {
	state := c.entry().State()
	c.s.states[state]--
	b.totals.Removed[why]++
	if why == ServerGone && state != tracker.Closing {
		b.totals.Cut++
	}
	if b.options.OnRemove != nil {
		b.options.OnRemove(c.sig, why)
	}
}

// remove retires an entry and deletes it, outside a scan.
func (b *Balancer) remove(c *conn, why Reason) {
	if b.retire(c, why); !b.unspill(c) {
		b.table.Delete(uint32(c.bin), c.slot)
	}
	c.slot = nil
}

// scan visits a part of a bin's entries. One for which visit returns false is deleted.
func (b *Balancer) scan(s *service, bin pipeline.BinID, from sct.Cursor, visit func(*conn) bool) (sct.Cursor, bool) {
	if b.table.Len(uint32(bin)) == 0 {
		return 0, true
	}
	c := conn{s: s, n: b.bin(bin), bin: bin}
	return b.table.Scan(uint32(bin), from, sct.Each(func(slot *sct.Slot) bool {
		c.slot, c.sig = slot, pipeline.Join(c.n.VIP, slot.Key())
		return visit(&c)
	}))
}

func (b *Balancer) scanAll(s *service, bin pipeline.BinID, visit func(*conn) bool) {
	for at, done := sct.Cursor(0), false; !done; {
		at, done = b.scan(s, bin, at, visit)
	}
}

// clearBin empties a bin that no VIP has.
func (b *Balancer) clearBin(bin pipeline.BinID) {
	b.scanAll(nil, bin, func(*conn) bool { return false })
	if n := b.bin(bin); *n != (binstate.Bin{}) {
		*n = binstate.Bin{}
	}
}
