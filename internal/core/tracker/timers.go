package tracker

import (
	"time"

	"github.com/prism-lb/prism/internal/core/tick"
)

// An open entry is tested at testFactor times the mean lifetime, within these bounds.
const (
	testFactor = 10
	MinTestAge = time.Minute
	maxTestAge = 6 * time.Hour
)

// Verdict is what an entry's timers ask for.
type Verdict uint8

// The verdicts.
const (
	Keep    Verdict = iota
	Verify          // it is due, once its bin's inputs are verified up to now
	Test            // it ends if it stays silent for AllowedSilence
	Overdue         // as Test, but it has waited that long for one, and may go untested
	Expired         // its connection is over
)

// Review applies an entry's timers. It returns the entry as they leave it, and
// for Keep and Test how long the verdict holds.
func Review(e Entry, p *Policy, v Evidence) (_ Entry, _ Verdict, holds tick.Tick) {
	state, age := e.State(), e.Age(v.Now)
	if state == HalfOpen || state == OnlyFIN || state == Closing && e.Is(repeated) {
		timeout := tick.Up(p.SYNACKTimeout) + 1
		switch {
		case age < timeout:
			return e, Keep, timeout - age
		case v.Verified < e.Stamp(v.Now)+timeout:
			return e, Verify, 1
		case state != Closing && e.finished() && !e.Is(repeated):
			return Review(e.in(Closing).at(v.Now), p, v)
		case state == HalfOpen && !p.NAT && e.Is(reset) && !e.Is(repeated):
			return Review(e.in(Closing).at(v.Now), p, v) // refused, unless traffic shows otherwise
		case !e.surelyUnanswered(p, v):
			return Review(e.Suspect(p, v), p, v)
		case state != Closing:
			return e, Expired, 0
		}
		e &^= repeated
	}

	limit := p.testAge(e)
	switch {
	case state == Closing:
		limit = p.lingerTicks()
	case p.Direct && e.Is(clientFIN) && state != UnderTest:
		return Review(e.Suspect(p, v), p, v) // return_path has changed
	case state == UnderTest && e.halfClosedDirect(p):
		limit = tick.Up(p.HalfClose) + 1
	case state == UnderTest:
		return e, Test, limit
	case age >= limit:
		return Review(e.Suspect(p, v), p, v)
	}
	needsTest := state == UnderTest || e.WasReset()
	switch {
	case age < limit && needsTest:
		return e, Test, limit - age
	case age < limit:
		return e, Keep, limit - age
	case needsTest:
		return e, Overdue, 0
	}
	return e, Expired, 0
}

// surelyUnanswered reports whether a SYN-ACK would have been seen, had there been
// one. Without NAT a reply may bypass the switch, or have come before return_path changed.
func (e Entry) surelyUnanswered(p *Policy, v Evidence) bool {
	repliesSeen := p.NAT || e.State() == OnlyFIN || e.State() == Closing && e.Is(serverFIN)
	return repliesSeen && !v.Untracked && !e.lossy(v)
}

func (e Entry) halfClosedDirect(p *Policy) bool {
	return p.Direct && e&(clientFIN|repeated) == clientFIN
}

func (p *Policy) lingerTicks() tick.Tick {
	if p.Linger == 0 {
		return 0
	}
	return tick.Up(p.Linger) + 1
}

// testAge is the age at which an open entry becomes a suspect. One that has passed
// a test, or has no mean to be compared with, is left for at least idle_timeout.
func (p *Policy) testAge(e Entry) tick.Tick {
	age := testFactor * p.MeanLifetime
	if e.Is(tested) || p.MeanLifetime == 0 {
		age = max(age, p.Idle)
	}
	return tick.Up(min(max(age, MinTestAge), maxTestAge))
}

// AllowedSilence is how long an entry's connection may go without a packet.
func (e Entry) AllowedSilence(p *Policy) time.Duration {
	switch state := e.State(); {
	case state == Closing:
		return p.Linger
	case state == HalfOpen || state == OnlyFIN:
		return max(p.SYNACKTimeout, p.Linger)
	case e.halfClosedDirect(p):
		return p.HalfClose
	}
	return p.Idle
}

// Class sorts entries for a sweep that reads millions of them. Those of one class
// need no Review before the same age. Class zero always needs one.
type Class uint8

// The classes that are not a State.
const (
	testedActive = Class(NumStates)
	NumClasses   = NumStates + 1
)

// classes spares Entry.Class its branches. It is indexed by an entry's state and flags.
var classes = func() (table [1 << stampShift]Class) {
	for i := range table {
		switch e := Entry(i); {
		case e.Is(InMCT), e.Is(reset), e.State() == Closing && e.Is(repeated), e.State() > Closing:
		case e.State() == Active && e.Is(tested):
			table[i] = testedActive
		default:
			table[i] = Class(e.State())
		}
	}
	return table
}()

// Class returns an entry's class.
func (e Entry) Class() Class { return classes[e&(1<<stampShift-1)] % Class(NumClasses) }

// Prospect is what a sweep can do about a suspect.
type Prospect uint8

// The prospects.
const (
	NoTest    Prospect = iota // it can only be forgotten, if it may be
	Listening                 // it goes if it has been silent for long enough
	Counter                   // it can be given a counter now
)

// ReviewAges returns that age for each class. With testAll, no open entry waits for its age.
func (p *Policy) ReviewAges(testAll bool, suspects Prospect) (ages [NumClasses]tick.Tick) {
	if ages[Closing] = p.lingerTicks(); !testAll {
		ages[Active], ages[testedActive] = p.testAge(0), p.testAge(tested)
	}
	switch {
	case suspects == Counter:
	case p.Direct:
		ages[UnderTest] = tick.Up(min(p.HalfClose, p.Idle)) + 1
	case suspects == Listening:
		ages[UnderTest] = tick.Up(p.Idle)
	default:
		ages[UnderTest] = maxAge
	}
	return ages
}

// Adopted returns an entry that an earlier process stored. The first release counted
// the clients that share a signature where shared and noSYN now are.
func (e Entry) Adopted(p *Policy) Entry {
	if p.Hashed && e&(noSYN|repeated) == noSYN|repeated && e.State() != Closing {
		return e&^noSYN | shared
	}
	return e
}
