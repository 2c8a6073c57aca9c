package tracker

import (
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/tick"
)

const start tick.Tick = 1000

func policies() (all []Policy) {
	for bits := range 16 {
		all = append(all, Policy{
			Direct: bits&1 != 0, NAT: bits&2 != 0, Hashed: bits&4 != 0, Unordered: bits&8 != 0,
			SYNWindow: 5 * time.Second, SYNACKTimeout: 3 * time.Second, Linger: 5 * time.Second, HalfClose: 2 * time.Minute, Idle: 15 * time.Minute,
		})
	}
	return all
}

// eachCase visits every encoding of an entry, under every policy, evidence and class of age.
func eachCase(visit func(Entry, *Policy, Evidence)) {
	for _, p := range policies() {
		for word := range Entry(1 << stampShift) {
			if state := word.State(); state > Closing || state == 0 && word&^InMCT != 0 {
				continue
			}
			for _, age := range []tick.Tick{0, reorderWindow + 1, 10, 30, 50, 1000, 8000} {
				for bits := range 8 {
					v := Evidence{Now: start + age, Untracked: bits&1 != 0, LastLoss: start + tick.Tick(bits>>1&1), Verified: start + age*tick.Tick(bits>>2)}
					if word.State() == 0 {
						visit(word, &p, v)
					} else {
						visit(word.at(start), &p, v)
					}
				}
			}
		}
	}
}

func TestEveryTransition(t *testing.T) {
	eachCase(func(e Entry, p *Policy, v Evidence) {
		for in := range NumInputs {
			next := Next(e, in, p, v)
			closes := next.State() == Closing && e.State() != Closing
			fault := ""
			switch isRST := in == ClientRST || in == ServerRST; {
			case next.State() > Closing || next.Is(InMCT) != e.Is(InMCT):
				fault = "is not a valid successor"
			case next.State() == 0 && (e.State() != 0 || !isRST):
				fault = "is no entry"
			case closes && !isRST && !next.finished():
				fault = "is closed without both FINs"
			case closes && e.Is(shared):
				fault = "is closed, though another client may share it"
			case in == Released && next.Ending() && e.State() != OnlyFIN && !next.Is(repeated):
				fault = "lets a released SYN's pin go as closed"
			case in == Data && v.Untracked && next.State() == Closing && e.pastGrace(p, v):
				fault = "ignores what may be a missed connection"
			}
			if fault != "" {
				t.Fatalf("%011b after input %d, under %+v and %+v: %011b %s", e&(1<<stampShift-1), in, *p, v, next&(1<<stampShift-1), fault)
			}
		}
	})
}

func TestEveryReview(t *testing.T) {
	eachCase(func(e Entry, p *Policy, v Evidence) {
		if e.State() == 0 {
			return
		}
		next, verdict, holds := Review(e, p, v)
		unanswered, fault := e.State() == HalfOpen || e.State() == OnlyFIN, ""
		switch {
		case verdict == Expired && (e.IsOpen() || e.State() == UnderTest):
			fault = "ends an open connection without a test"
		case verdict == Expired && unanswered && (v.Untracked || e.lossy(v) || v.Verified < v.Now):
			fault = "takes a SYN-ACK that may be lost for none"
		case verdict == Overdue && !next.WasReset() && (!p.Direct || !e.Is(clientFIN)):
			fault = "lets it go untested"
		case verdict == Keep && holds == 0:
			fault = "is due again at once"
		case e.Class() != 0 && e.Age(v.Now) < p.ReviewAges(false, Counter)[e.Class()] && verdict != Keep && !e.Is(clientFIN):
			fault = "is one that the sweep would skip"
		}
		if fault != "" {
			t.Fatalf("%011b, under %+v and %+v: verdict %d on %011b %s", e&(1<<stampShift-1), *p, v, verdict, next&(1<<stampShift-1), fault)
		}
	})
}

func play(p *Policy, inputs ...Input) (e Entry) {
	for _, in := range inputs {
		e = Next(e, in, p, Evidence{Now: start})
	}
	return e
}

func TestAPortThatIsReusedStaysOpenHoweverItsSYNsOvertake(t *testing.T) {
	others := []Input{SYNACK, ClientFIN, ServerFIN, SYNACK}
	for _, p := range policies() {
		for first := range len(others) + 1 {
			for second := first; second <= len(others) && !p.Direct; second++ {
				var inputs []Input
				inputs = append(append(append(inputs, others[:first]...), SYN), others[first:second]...)
				inputs = append(append(inputs, SYN), others[second:]...)
				if e := play(&p, inputs...); e.AllowedSilence(&p) != p.Idle {
					t.Errorf("%v under %+v leaves it %v", inputs, p, e.State())
				}
			}
		}
	}
}

func TestAFINAloneEndsNothingThatMayBeAlive(t *testing.T) {
	calm, later := Evidence{Now: start}, Evidence{Now: start + 100, Verified: start + 100}
	nat, bypassed, direct := policies()[2], policies()[0], policies()[1]
	for name, c := range map[string]struct {
		p *Policy
		e Entry
	}{
		"it may be a connection that was missed":               {&nat, Next(0, ServerFIN, &nat, Evidence{Now: start, Untracked: true})},
		"its SYN-ACK may have come before return_path changed": {&bypassed, Next(Next(0, SYN, &bypassed, calm), ServerFIN, &bypassed, calm)},
		"it has waited behind a lost event":                    {&direct, Next(Next(0, SYN, &direct, calm), ClientFIN, &direct, Evidence{Now: start, LastLoss: start + 1})},
	} {
		if e, verdict, _ := Review(c.e, c.p, later); verdict != Test || e.AllowedSilence(c.p) != c.p.Idle {
			t.Errorf("%s: the verdict is %d, and it may be silent for %v", name, verdict, e.AllowedSilence(c.p))
		}
	}
}

func TestTheMeanLifetimeRunsToTheFirstFIN(t *testing.T) {
	var l Lifetimes
	p := &policies()[0]
	e := play(p, SYN, SYNACK)
	for i, in := range []Input{ClientFIN, ServerFIN} {
		now := start + tick.Tick(i+1)*tick.Up(10*time.Second)
		next := Next(e, in, p, Evidence{Now: now})
		l.Observe(e, next, now)
		e = next
	}
	if mean := l.Fold(time.Hour, 0); mean != 10*time.Second {
		t.Errorf("the mean is %v", mean)
	}
}
