package health

import (
	"context"
	"iter"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/prism-lb/prism/internal/core"
)

const (
	// maxInFlight lets 10,000 servers all time out at the default interval and
	// timeout without any probe being late.
	maxInFlight = 8192
	// maxStagger is the widest gap between the first probes of new servers.
	maxStagger = 10 * time.Millisecond
)

// Monitor runs a set of checks. Its methods are safe for concurrent use, and
// only Close waits for the network.
type Monitor struct {
	ask     func(Probe, context.Context) error
	slots   chan struct{} // one for each probe in flight
	changed chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex
	judges  map[core.Member]*judge
	probers map[Probe]*prober
	round   uint64 // counts the calls of Set
	// verdicts is what Verdicts last returned, or nil if that may be out of date.
	verdicts map[core.Member]core.Health
	holding  bool // a verdict is held back, and any answer may release it
}

// prober repeats one Probe. It has a goroutine only from its due time to the answer.
type prober struct {
	judges []*judge
	due    time.Time
	timer  *time.Timer
	cancel context.CancelFunc
}

// NewMonitor returns a Monitor with no checks.
func NewMonitor() *Monitor {
	limit := uint64(maxInFlight)
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		limit = max(1, min(limit, files.Cur/2)) // the rest of the agent needs descriptors too
	}
	return &Monitor{
		ask: Probe.ask, slots: make(chan struct{}, limit), changed: make(chan struct{}, 1),
		judges: map[core.Member]*judge{}, probers: map[Probe]*prober{},
	}
}

// Set states all the checks that are wanted, each member once; nil is none. A
// member keeps its verdict for as long as its address and port stay the same.
func (m *Monitor) Set(checks iter.Seq2[core.Member, Check]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.round++
	var joining, leaving []*judge
	wanted := 0
	if checks != nil {
		for member, check := range checks {
			j := m.judges[member]
			if j == nil || j.check.Probe != check.Probe {
				if j != nil {
					leaving = append(leaving, j)
				}
				j = m.successor(j, check.Probe)
				m.judges[member], joining = j, append(joining, j)
			}
			j.check, j.round = check, m.round
			wanted++
		}
	}
	if wanted < len(m.judges) {
		for member, j := range m.judges {
			if j.round != m.round {
				delete(m.judges, member)
				leaving = append(leaving, j)
			}
		}
	}
	if len(joining)+len(leaving) > 0 {
		m.verdicts = nil
		m.join(joining) // first, so that a prober that only changes hands goes on
		m.leave(leaving)
	}
}

// successor returns the judge of a member that gets a new probe, with what is
// known of the server already. A new member has no old judge.
func (m *Monitor) successor(old *judge, probe Probe) *judge {
	if old != nil && old.check.Addr == probe.Addr {
		return new(*old)
	}
	p := m.probers[probe]
	if p == nil {
		return &judge{}
	}
	if p.judges[0].known {
		m.signal()
	}
	return new(*p.judges[0])
}

// join gives each judge its prober, and starts those that are new.
func (m *Monitor) join(judges []*judge) {
	fresh := map[Probe][]*judge{}
	for _, j := range judges {
		if p := m.probers[j.check.Probe]; p != nil {
			p.judges = append(p.judges, j)
		} else {
			fresh[j.check.Probe] = append(fresh[j.check.Probe], j)
		}
	}
	i := 0
	for probe, judges := range fresh {
		stagger := min(probe.Interval/time.Duration(len(fresh)), maxStagger)
		m.probers[probe] = m.start(probe, judges, time.Duration(i)*stagger)
		i++
	}
}

// leave takes judges from their probers, and stops those that are left with none.
func (m *Monitor) leave(judges []*judge) {
	for _, j := range judges {
		p := m.probers[j.check.Probe]
		if p.judges = slices.DeleteFunc(p.judges, func(other *judge) bool { return other == j }); len(p.judges) > 0 {
			continue
		}
		delete(m.probers, j.check.Probe)
		p.cancel()
		if p.timer.Stop() {
			m.running.Done()
		}
	}
}

func (m *Monitor) start(probe Probe, judges []*judge, delay time.Duration) *prober {
	ctx, cancel := context.WithCancel(context.Background())
	p := &prober{judges: judges, due: time.Now().Add(delay), cancel: cancel}
	m.running.Add(1)
	p.timer = time.AfterFunc(delay, func() { m.probe(ctx, probe, p) })
	return p
}

// probe asks once, tells the judges, and sets the timer for the next time.
func (m *Monitor) probe(ctx context.Context, probe Probe, p *prober) {
	var err error
	select {
	case m.slots <- struct{}{}:
		err = m.ask(probe, ctx)
		<-m.slots
	case <-ctx.Done():
	}
	var answer core.Health
	if err != nil {
		answer = core.Health{Failed: true, Reason: probe.reason(err)}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if ctx.Err() != nil {
		m.running.Done()
		return
	}
	if !ourFault(err) {
		for _, j := range p.judges {
			if j.hear(answer) || m.holding {
				m.verdicts = nil
				m.signal()
			}
		}
	}
	// Turns that were missed are skipped, so that a stall does not bunch the probes.
	missed := time.Since(p.due).Truncate(probe.Interval)
	p.due = p.due.Add(missed + probe.Interval)
	p.timer.Reset(time.Until(p.due))
}

func (m *Monitor) signal() {
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

// Changed receives a value when a verdict has been reached or has changed. One
// value may stand for many changes.
func (m *Monitor) Changed() <-chan struct{} { return m.changed }

// Verdicts returns the verdicts, in a map that nobody may change. A member that has
// none yet is absent. Servers that fail or recover together are reported together;
// see tally.
func (m *Monitor) Verdicts() map[core.Member]core.Health {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.verdicts != nil && !m.holding {
		return m.verdicts
	}
	tallies := map[string]tally{}
	for member, j := range m.judges {
		tallies[member.Of] = tallies[member.Of].with(j)
	}
	verdicts := make(map[core.Member]core.Health, len(m.judges))
	m.holding = false
	for member, j := range m.judges {
		if tallies[member.Of].holdsBack(j) {
			m.holding = true
		} else if j.known && (j.told == nil || *j.told != j.verdict) {
			j.told = new(j.verdict)
		}
		if j.told != nil {
			verdicts[member] = *j.told
		}
	}
	m.verdicts = verdicts
	return verdicts
}

// Close ends every check, and waits for the probes in flight to be cut short.
func (m *Monitor) Close() {
	m.Set(nil)
	m.running.Wait()
}
