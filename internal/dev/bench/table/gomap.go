package table

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench/load"
)

// goMap is the baseline: the obvious table, with a queue for expiry. It does
// less than the core, for it cannot list a bin or notice a lost event.
type goMap struct {
	entries map[pipeline.Signature]mapEntry
	closing []closed
	linger  time.Duration
}

type mapEntry struct {
	opened uint32 // in seconds
	dip    pipeline.DIPID
	seen   uint16 // a bit for each kind of event
}

type closed struct {
	sig pipeline.Signature
	at  time.Duration
}

const (
	handshake = 1<<pipeline.SYN | 1<<pipeline.SYNACK
	wholeLife = handshake | 1<<pipeline.ClientFIN | 1<<pipeline.ServerFIN
)

func newGoMap(linger time.Duration) *goMap {
	return &goMap{entries: make(map[pipeline.Signature]mapEntry), linger: linger}
}

func (m *goMap) learn(now time.Duration, events []pipeline.Event) {
	for _, e := range events {
		entry := mapEntry{opened: uint32(now / time.Second), dip: e.DIP}
		if e.Kind != pipeline.SYN {
			entry = m.entries[e.Sig]
		}
		entry.seen |= 1 << e.Kind
		m.entries[e.Sig] = entry
		if entry.seen == wholeLife {
			m.closing = append(m.closing, closed{e.Sig, now})
		}
	}
}

func (m *goMap) poll(now time.Duration, timed func(func())) error {
	timed(func() {
		for ; len(m.closing) > 0 && now-m.closing[0].at > m.linger; m.closing = m.closing[1:] {
			delete(m.entries, m.closing[0].sig)
		}
	})
	return nil
}

func (m *goMap) census(time.Duration, load.Stats) (open, closing int, err error) {
	for _, entry := range m.entries {
		if entry.seen == handshake {
			open++
		}
	}
	return open, len(m.entries) - open, nil
}
