package tracker

import (
	"time"

	"github.com/prism-lb/prism/internal/core/tick"
)

// Input is something that was seen of a connection.
type Input uint8

// The inputs.
const (
	SYN      Input = iota
	Released       // the agent lets a held SYN go on; its event follows
	SYNACK
	ClientFIN
	ServerFIN
	ClientRST
	ServerRST
	Data // any other packet of the client's

	NumInputs
)

// Policy is how a VIP's connections are judged.
type Policy struct {
	Direct bool // no server's packet is seen
	NAT    bool // a reply that is not seen is of no use to the client either
	Hashed bool // two clients can have one signature
	// Unordered says that inputs may come in any order. Otherwise only a SYN can
	// come ahead of its turn, or behind it.
	Unordered bool

	SYNWindow, SYNACKTimeout, Linger, HalfClose, Idle time.Duration
	// MeanLifetime is zero until it has been measured.
	MeanLifetime time.Duration
}

// Evidence says how complete the inputs of an entry's bin are.
type Evidence struct {
	Now       tick.Tick
	LastLoss  tick.Tick // an entry stamped at this time or later has lost no input, but for a SYN
	Verified  tick.Tick // every input before this has been applied, or counted as lost
	Untracked bool      // a SYN may have been lost
}

// reorderWindow is how far apart one connection's inputs may come when they are out of order.
const reorderWindow tick.Tick = 3

func (e Entry) young(v Evidence) bool { return e.Age(v.Now) <= reorderWindow }
func (e Entry) lossy(v Evidence) bool { return v.LastLoss > e.Stamp(v.Now) }

// Grace is how long after a close its packets may still be on their way.
func (p *Policy) Grace() time.Duration { return min(time.Second, p.Linger/2) }

// Next returns an entry after one input. The result is zero only if e is.
func Next(e Entry, in Input, p *Policy, v Evidence) Entry {
	switch in {
	case SYN:
		return e.onSYN(p, v)
	case Released:
		return (e&^noSYN).onSYN(p, v) | noSYN
	case SYNACK:
		return e.onSYNACK(p, v)
	case ClientFIN:
		return e.onFIN(clientFIN, p, v)
	case ServerFIN:
		return e.onFIN(serverFIN, p, v)
	case ClientRST, ServerRST:
		return e.onRST(in, p, v)
	}
	return e.onData(p, v)
}

func (e Entry) onSYN(p *Policy, v Evidence) Entry {
	first := HalfOpen
	if p.Direct {
		first = Active
	}
	switch state := e.State(); {
	case state == 0:
		return e.fresh(first, v.Now)
	case state == OnlyFIN && e.ownsEarlyFINs(p, v) && !p.Direct:
		return e.in(HalfOpen)
	case e.AwaitsSYN(v.Now) && (!p.Direct || !e.Ending()):
		return e &^ noSYN // the SYN that it was waiting for
	case state == OnlyFIN, state == Closing:
		return e.fresh(first, v.Now)
	case e.Closed(p, v.Now):
		return e.fresh(first, v.Now) | e&repeated // if the FIN was not its own, that one is still to come
	case e.isSecondClient(p, v):
		return e.share().at(v.Now)
	case state == HalfOpen:
		return (e&^(bothFINs|reset|noSYN) | repeated).at(v.Now)
	case p.Hashed:
		// The stamp stays, or a second client's retries would never be a window away.
		return (e&^(bothFINs|noSYN) | repeated).in(Active)
	}
	return e.fresh(Active, v.Now) | repeated
}

// ownsEarlyFINs reports whether FINs that came before the handshake are this
// connection's. Where inputs keep their order, they are an earlier one's.
func (e Entry) ownsEarlyFINs(p *Policy, v Evidence) bool {
	return p.Unordered && !v.Untracked && !e.Is(repeated) && (e.State() == HalfOpen || e.young(v))
}

// isSecondClient applies the paper's window: a handshake on an open IPv6 entry is
// another client's, unless it follows soon after the first. A FIN or a test has replaced that one's time.
func (e Entry) isSecondClient(p *Policy, v Evidence) bool {
	return p.Hashed && (e.Is(tested) || e.State() == HalfClosed || e.Age(v.Now) >= tick.Down(p.SYNWindow))
}

func (e Entry) share() Entry {
	return (e&^(bothFINs|reset|tested|noSYN) | shared | repeated).in(Active)
}

func (e Entry) onSYNACK(p *Policy, v Evidence) Entry {
	switch state := e.State(); {
	case state == Closing && e.Is(repeated):
		return e.fresh(Active, v.Now) | repeated // the FINs were the earlier connection's
	case state == 0, state == Closing, state == OnlyFIN && !e.ownsEarlyFINs(p, v):
		return e.fresh(Active, v.Now) | noSYN
	case state == OnlyFIN:
		return (e | noSYN).answered(p, v)
	case state == HalfOpen && e.ownsEarlyFINs(p, v):
		return e.answered(p, v)
	case state == HalfOpen:
	case e.isSecondClient(p, v):
		return e.share()
	case p.Unordered:
		e |= repeated // a second SYN may be on its way
	}
	return (e &^ (bothFINs | reset)).in(Active)
}

// answered opens an entry whose FINs, if any, have overtaken its SYN-ACK.
func (e Entry) answered(p *Policy, v Evidence) Entry {
	if e &^= reset; e.finished() {
		return e.end(p, v)
	}
	return e.open()
}

func (e Entry) onFIN(side Entry, p *Policy, v Evidence) Entry {
	switch state := e.State(); {
	case state == 0 && v.Untracked:
		return (e.fresh(OnlyFIN, v.Now) | side).Suspect(p, v) // it may be a connection that was missed
	case state == 0:
		return e.fresh(OnlyFIN, v.Now) | side
	case state == Closing && v.Untracked && e.pastGrace(p, v):
		return e.fresh(HalfClosed, v.Now) | side // likewise
	case state == Closing, state == HalfOpen, state == OnlyFIN, e.Is(side):
		return e | side
	case p.Direct && v.LastLoss > v.Now && e.young(v):
		// It may have waited behind a lost event, and be from before the SYN.
		return e.Suspect(p, v)
	case p.Direct && side == clientFIN:
		// The server's FIN will not be seen, and a download may go on.
		return (e | side).restamped(v).in(UnderTest)
	case !e.Is(bothFINs):
		return (e | side).restamped(v).in(HalfClosed)
	case e.lossy(v) && (e.Is(repeated) || !e.young(v)):
		// The next connection's handshake may have been lost since the first FIN. If that
		// was only just now, its SYN was lost too, and relearning is still to find it.
		return e.Suspect(p, v)
	}
	return (e | side).end(p, v)
}

func (e Entry) onRST(in Input, p *Policy, v Evidence) Entry {
	switch state := e.State(); {
	case state == HalfOpen && in == ServerRST:
		return e | reset // the timeout decides, since the RST may be for an earlier connection
	case state == 0, state == HalfOpen, state == OnlyFIN, state == Closing:
		return e
	}
	return (e | reset).end(p, v)
}

// end takes an entry whose connection seems to be over. After a second SYN that
// can be trusted only if the next connection's SYN-ACK is sure to come later.
func (e Entry) end(p *Policy, v Evidence) Entry {
	if e.Is(shared) || e.Is(repeated) && (p.Unordered || p.Direct) {
		return (e &^ (bothFINs | reset)).Suspect(p, v)
	}
	return e.restamped(v).in(Closing)
}

func (e Entry) restamped(v Evidence) Entry {
	if !e.young(v) {
		e &^= noSYN
	}
	return e.at(v.Now)
}

func (e Entry) pastGrace(p *Policy, v Evidence) bool { return e.Age(v.Now) > tick.Down(p.Grace()) }

func (e Entry) onData(p *Policy, v Evidence) Entry {
	switch state := e.State(); {
	case state == 0 && p.Direct && !v.Untracked:
		return e.fresh(UnderTest, v.Now) | clientFIN // a download that outlasted its entry
	case state == 0:
		return e.fresh(Active, v.Now) | noSYN
	case state == UnderTest:
		return e.Alive(p, v)
	case state == Active, state == HalfClosed:
		return e
	case state == Closing || e.finished():
		if e.pastGrace(p, v) && (v.Untracked || e.Is(reset)) {
			return (e &^ bothFINs).Alive(p, v)
		}
		return e
	case p.Unordered && e.young(v):
		return e // the handshake's other inputs are still to come
	}
	return (e &^ reset).open()
}

// Suspect starts a test for silence.
func (e Entry) Suspect(p *Policy, v Evidence) Entry { return e.retested(p, v).in(UnderTest) }

// Alive returns a suspect, or an entry that was reset, once it has shown a packet.
func (e Entry) Alive(p *Policy, v Evidence) Entry {
	if e = e.retested(p, v); p.Direct && e.Is(clientFIN) {
		return e.in(UnderTest)
	}
	return e.open()
}

// retested gives an entry a new stamp. That hides an earlier loss, so a FIN that
// the loss has put in doubt goes.
func (e Entry) retested(p *Policy, v Evidence) Entry {
	if e.finished() || p.Direct && v.Untracked || !p.Direct && e.lossy(v) {
		e &^= bothFINs
	}
	return (e&^(reset|noSYN) | tested).at(v.Now)
}

// Closed reports whether a SYN with the entry's signature opens a new connection.
func (e Entry) Closed(p *Policy, now tick.Tick) bool {
	if p.Direct && e.Is(clientFIN) && !e.Is(shared) {
		return !e.Is(repeated) || e.Age(now) > tick.Up(p.SYNWindow)
	}
	return e.State() == 0 || e.State() == Closing && !e.Is(repeated)
}
