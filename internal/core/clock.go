package core

import "time"

// tick is the coarse time that entries and notes hold.
type tick uint32

const (
	tickLength = time.Second / 8

	// epoch is where a new table's clock starts, so that zero is long ago.
	epoch = time.Hour
)

// The words of the table's header.
const (
	headerClock = iota // the clock's last reading
	headerBins         // one past the highest bin ever used
)

func ticksDown(d time.Duration) tick { return tick(d / tickLength) }
func ticksUp(d time.Duration) tick   { return tick((d + tickLength - 1) / tickLength) }

func (t tick) duration() time.Duration { return time.Duration(t) * tickLength }

// clock is the table's own time. It stands still while no agent runs and ignores
// the wall clock, so neither a restart nor a step of NTP expires a connection.
type clock struct {
	now     time.Duration
	tick    tick
	offset  time.Duration // from the caller's time to ours
	started bool
}

func (b *Balancer) advance(now time.Duration) {
	if !b.started {
		b.started, b.offset = true, b.now-now
	}
	b.now = max(b.now, now+b.offset)
	b.tick = ticksDown(b.now)
	b.table.Header()[headerClock] = uint64(b.now)
}
